//! A key's value, as the JSON of batches and fills carries it.

use base64::prelude::{BASE64_STANDARD, Engine};
use larder_sdk::Key;
use larder_sdk::codec::Codec;
use larder_sdk::spec::ValueKind;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::client::encode;
use crate::{Error, wire};

/// What the service says of one key. Each route fills in its own fields.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Told {
    pub key: Value,
    status: u16,
    error: Option<String>,
    #[serde(deserialize_with = "even_null")]
    value: Option<Box<RawValue>>,
    value_base64: Option<String>,
    /// The caller is to load it.
    pub load: bool,
}

impl Told {
    pub fn parse<T: for<'a> Deserialize<'a>>(body: &[u8]) -> Result<T, Error> {
        serde_json::from_slice(body).map_err(bad)
    }

    pub fn value<K: Key>(&self) -> Result<Option<K::Value>, Error> {
        let bytes = match (&self.value, &self.value_base64) {
            (Some(json), _) if K::Codec::kind() == ValueKind::Bytes => {
                Self::parse::<String>(json.get().as_bytes())?.into_bytes()
            }
            (Some(json), _) => json.get().into(),
            (None, Some(text)) => BASE64_STANDARD.decode(text).map_err(bad)?,
            (None, None) => return Ok(None),
        };
        K::Codec::decode(&bytes).map(Some).map_err(Error::BadValue)
    }

    /// None if it has no answer, not even that there is no value.
    pub fn answer<K: Key>(&self) -> Option<Result<Option<K::Value>, Error>> {
        match self.status {
            201 | 204 => None,
            200 | 404 => Some(self.value::<K>()),
            status => {
                Some(Err(Error::Refused { status, detail: self.error.clone().unwrap_or_default() }))
            }
        }
    }
}

/// One key of a batch's fill.
#[derive(Serialize)]
pub struct Loaded {
    key: Value,
    #[serde(skip_serializing_if = "Option::is_none")]
    value_base64: Option<String>,
    absent: bool,
}

impl Loaded {
    pub fn new<K: Key>(key: &K, value: Option<&K::Value>) -> Result<Self, Error> {
        let value_base64 =
            value.map(encode::<K>).transpose()?.map(|bytes| BASE64_STANDARD.encode(bytes));
        Ok(Self { key: wire::object(&key.named_parts())?, absent: value.is_none(), value_base64 })
    }
}

fn even_null<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Box<RawValue>>, D::Error> {
    Deserialize::deserialize(deserializer).map(Some)
}

pub fn bad(error: impl ToString) -> Error {
    Error::BadValue(error.to_string())
}
