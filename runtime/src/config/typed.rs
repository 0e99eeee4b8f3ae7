//! Reads one setting from a TOML value, after `${NAME}` in it has been replaced.

use std::fmt;
use std::marker::PhantomData;

use serde::de::{self, Deserialize, Deserializer, Visitor};

/// A type that a setting's text can be read as.
pub trait FromSetting: Sized {
    /// Completes "expected …".
    const EXPECTED: &'static str;

    fn from_setting(text: &str) -> Result<Self, String>;

    /// For a setting that is one of some words, in any case, and with `_` for `-`.
    fn one_of(
        text: &str,
        choices: impl IntoIterator<Item = (&'static str, Self)>,
    ) -> Result<Self, String> {
        let word = text.to_lowercase().replace('_', "-");
        choices
            .into_iter()
            .find(|(name, _)| *name == word)
            .map(|(_, choice)| choice)
            .ok_or_else(|| Self::unexpected(text))
    }

    fn unexpected(text: &str) -> String {
        format!("expected {}, not `{text}`", Self::EXPECTED)
    }
}

/// A setting that can be turned off, by "off", "none" or `false`.
#[derive(Debug)]
pub struct OrOff<T>(pub Option<T>);

pub fn is_off(text: &str) -> bool {
    ["off", "none", "false"].iter().any(|word| text.trim().eq_ignore_ascii_case(word))
}

impl<T: FromSetting> FromSetting for OrOff<T> {
    const EXPECTED: &'static str = T::EXPECTED;

    fn from_setting(text: &str) -> Result<Self, String> {
        Ok(Self(if is_off(text) { None } else { Some(T::from_setting(text)?) }))
    }
}

/// A table that can be turned off in the same way.
#[derive(Debug)]
pub struct TableOrOff<T>(pub Option<T>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for TableOrOff<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(TableVisitor(PhantomData)).map(Self)
    }
}

struct TableVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for TableVisitor<T> {
    type Value = Option<T>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a TOML table, or \"off\"")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Option<T>, E> {
        if expand(text).is_ok_and(|text| is_off(&text)) {
            return Ok(None);
        }
        T::deserialize(de::value::StrDeserializer::new(text)).map(Some)
    }

    fn visit_bool<E: de::Error>(self, truth: bool) -> Result<Option<T>, E> {
        self.visit_str(&truth.to_string())
    }

    fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<Option<T>, A::Error> {
        T::deserialize(de::value::MapAccessDeserializer::new(map)).map(Some)
    }
}

/// Numbers and booleans may be quoted, which lets any setting come from the environment.
#[derive(Debug)]
pub struct Typed<T>(pub T);

pub fn get<T>(setting: Option<Typed<T>>) -> Option<T> {
    setting.map(|Typed(value)| value)
}

impl<'de, T: FromSetting> Deserialize<'de> for Typed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(SettingVisitor(PhantomData)).map(Self)
    }
}

struct SettingVisitor<T>(PhantomData<T>);

impl<T: FromSetting> Visitor<'_> for SettingVisitor<T> {
    type Value = T;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(T::EXPECTED)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        let text = expand(text).map_err(E::custom)?;
        T::from_setting(text.trim()).map_err(|why| {
            E::custom(
                super::slips::lookalike_in(&text)
                    .map_or_else(|| why.clone(), |slip| format!("{why}; {slip}")),
            )
        })
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_bool<E: de::Error>(self, truth: bool) -> Result<T, E> {
        self.visit_str(&truth.to_string())
    }
}

/// Replaces each `${NAME}`. `$${` stands for a plain `${`.
pub fn expand(mut text: &str) -> Result<String, String> {
    let mut expanded = String::new();
    while let Some((before, after)) = text.split_once("${") {
        expanded.push_str(before);
        if before.ends_with('$') {
            expanded.push('{');
            text = after;
            continue;
        }
        let (name, rest) = after.split_once('}').ok_or("a `${` has no closing `}`")?;
        let value = std::env::var(name).map_err(|_| {
            format!("the environment variable `{name}` is not set; set it, or write the value here")
        })?;
        expanded.push_str(&value);
        text = rest;
    }
    Ok(expanded + text)
}
