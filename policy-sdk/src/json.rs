//! JSON of any shape, parsed only as far as a rule asks.

use std::fmt;

use serde::de::{DeserializeOwned, IgnoredAny, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::value::RawValue;

/// Builds a [`Json`] from a JSON literal, in which expressions may stand for values.
#[macro_export]
macro_rules! json {
    ($($literal:tt)+) => {
        $crate::Json::from($crate::serde_json::json!($($literal)+))
    };
}

/// A result that can be any JSON. It keeps its text, so big numbers and key order survive.
///
/// ```
/// # use larder_sdk::prelude::*;
/// let song = json!({"title": "Blue", "stable": false});
/// assert_eq!(song.get("stable"), Some(false));
/// assert_eq!(song.get::<u32>("title"), None);
/// ```
#[derive(Clone, Debug)]
pub struct Json(Box<RawValue>);

impl Json {
    /// A member of this object. None if it is missing or not a `T`, or if this is no object.
    pub fn get<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        let mut parser = serde_json::Deserializer::from_str(self.as_str());
        let member = parser.deserialize_map(Member(name)).ok()??;
        serde_json::from_str(member.get()).ok()
    }

    /// The whole value, if it is a `T`.
    pub fn parse<T: DeserializeOwned>(&self) -> Option<T> {
        serde_json::from_str(self.as_str()).ok()
    }

    /// Whether this is `null`.
    pub fn is_null(&self) -> bool {
        self.as_str() == "null"
    }

    /// The JSON text.
    pub fn as_str(&self) -> &str {
        self.0.get()
    }
}

/// Finds one member of an object, and skips the others without building them.
struct Member<'a>(&'a str);

impl<'de> Visitor<'de> for Member<'_> {
    type Value = Option<&'de RawValue>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Self::Value, A::Error> {
        let mut found = None;
        while let Some(name) = object.next_key::<String>()? {
            if name == self.0 {
                found = Some(object.next_value()?);
            } else {
                object.next_value::<IgnoredAny>()?;
            }
        }
        Ok(found)
    }
}

impl From<serde_json::Value> for Json {
    fn from(value: serde_json::Value) -> Self {
        Self(serde_json::value::to_raw_value(&value).expect("a JSON value has a JSON text"))
    }
}

/// Compares the texts.
impl PartialEq for Json {
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

impl fmt::Display for Json {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(self.as_str())
    }
}

impl Serialize for Json {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Box::deserialize(deserializer).map(Self)
    }
}
