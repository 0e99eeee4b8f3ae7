//! How results become bytes. `#[key(returns = …)]` picks the codec.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::spec::ValueKind;

/// A result of raw bytes, which the host never interprets.
pub type Bytes = Vec<u8>;

/// An enum without fields, as a key part or (`returns = enum E`) a result.
///
/// Derive it. A variant is named in snake case unless it has `#[choice(name = "…")]`.
pub trait Choice: Sized {
    /// The name of each variant.
    const NAMES: &'static [&'static str];
    /// This variant's name.
    fn name(&self) -> &'static str;
    /// The variant with this name.
    fn from_name(name: &str) -> Option<Self>;

    #[doc(hidden)]
    fn names() -> Vec<String> {
        Self::NAMES.iter().map(|&name| name.to_owned()).collect()
    }
}

#[doc(hidden)]
pub fn parse_choice<E: Choice>(name: &str) -> Result<E, String> {
    E::from_name(name).ok_or_else(|| format!("`{name}` is not one of {}", E::NAMES.join(", ")))
}

/// Turns values of type `V` into bytes and back.
pub trait Codec<V> {
    /// What the host checks values against.
    fn kind() -> ValueKind;
    /// The value as it is stored and served.
    fn encode(value: &V) -> Result<Vec<u8>, String>;
    /// The inverse of [`encode`](Self::encode).
    fn decode(bytes: &[u8]) -> Result<V, String>;
}

/// JSON, through serde.
#[derive(Debug)]
pub enum Serde {}

impl<V: Serialize + DeserializeOwned> Codec<V> for Serde {
    fn kind() -> ValueKind {
        ValueKind::Json
    }

    fn encode(value: &V) -> Result<Vec<u8>, String> {
        serde_json::to_vec(value).map_err(|error| error.to_string())
    }

    fn decode(bytes: &[u8]) -> Result<V, String> {
        serde_json::from_slice(bytes)
            .map_err(|error| format!("the value is not a {}: {error}", std::any::type_name::<V>()))
    }
}

/// Bytes as they are.
#[derive(Debug)]
pub enum Raw {}

impl<V: AsRef<[u8]> + From<Vec<u8>>> Codec<V> for Raw {
    fn kind() -> ValueKind {
        ValueKind::Bytes
    }

    fn encode(value: &V) -> Result<Vec<u8>, String> {
        Ok(value.as_ref().to_vec())
    }

    fn decode(bytes: &[u8]) -> Result<V, String> {
        Ok(bytes.to_vec().into())
    }
}

/// `true` or `false`.
#[derive(Debug)]
pub enum Boolean {}

impl Codec<bool> for Boolean {
    fn kind() -> ValueKind {
        ValueKind::Boolean
    }

    fn encode(value: &bool) -> Result<Vec<u8>, String> {
        Serde::encode(value)
    }

    fn decode(bytes: &[u8]) -> Result<bool, String> {
        Serde::decode(bytes)
    }
}

/// The name of a [`Choice`], as a JSON string.
#[derive(Debug)]
pub enum OneOf {}

impl<E: Choice> Codec<E> for OneOf {
    fn kind() -> ValueKind {
        ValueKind::OneOf(E::names())
    }

    fn encode(value: &E) -> Result<Vec<u8>, String> {
        Serde::encode(&value.name().to_owned())
    }

    fn decode(bytes: &[u8]) -> Result<E, String> {
        parse_choice(&<Serde as Codec<String>>::decode(bytes)?)
    }
}
