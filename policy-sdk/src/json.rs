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

    /// This with no member of this name, in any object at any depth. The rest keeps its order and its numbers.
    ///
    /// # Panics
    ///
    /// If a member's name is not Unicode, as it cannot then be told that nothing is left.
    #[must_use]
    pub fn without(self, name: &str) -> Self {
        let text = remove_member(&self.0, name).expect("the names of its members are Unicode");
        text.map_or(self, |text| Self(RawValue::from_string(text).expect("what is left is JSON")))
    }

    /// Whether this is an array.
    pub fn is_array(&self) -> bool {
        self.as_str().starts_with('[')
    }

    /// Whether this is `[]`, `{}`, `""` or `null`.
    pub fn is_empty(&self) -> bool {
        let inside = self.as_str().strip_prefix(['[', '{']).map(|rest| rest.trim_start().len());
        inside == Some(1) || self.as_str() == "\"\"" || self.is_null()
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

/// None if nothing is removed.
fn remove_member(json: &RawValue, name: &str) -> serde_json::Result<Option<String>> {
    let mut parser = serde_json::Deserializer::from_str(json.get());
    let (brackets, items): (_, Vec<(Option<String>, &RawValue)>) =
        match json.get().as_bytes().first() {
            Some(b'{') => (['{', '}'], parser.deserialize_map(Members)?),
            Some(b'[') => (
                ['[', ']'],
                Vec::deserialize(&mut parser)?.into_iter().map(|item| (None, item)).collect(),
            ),
            _ => return Ok(None),
        };
    let (mut kept, mut has_changed) = (Vec::new(), false);
    for (member, item) in items {
        if member.as_deref() == Some(name) {
            has_changed = true;
            continue;
        }
        let (changed, label) = (
            remove_member(item, name)?,
            member.map(|member| format!("{}:", serde_json::Value::from(member))),
        );
        has_changed |= changed.is_some();
        kept.push(label.unwrap_or_default() + changed.as_deref().unwrap_or(item.get()));
    }
    Ok(has_changed.then(|| format!("{}{}{}", brackets[0], kept.join(","), brackets[1])))
}

/// Lists the members of an object in their order, repeated ones too.
struct Members;

impl<'de> Visitor<'de> for Members {
    type Value = Vec<(Option<String>, &'de RawValue)>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Self::Value, A::Error> {
        let mut members = Vec::new();
        while let Some((name, value)) = object.next_entry()? {
            members.push((Some(name), value));
        }
        Ok(members)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_is_removed_however_it_is_written_and_wherever_it_is() {
        let text =
            r#"{"z": 12345678901234567890123, "k\u0065y": 1, "a": [{"key": 2}, "key"], "key": 3}"#;
        let json = serde_json::from_str::<Json>(text).unwrap();
        assert_eq!(json.clone().without("other"), json);
        assert_eq!(json.without("key").as_str(), r#"{"z":12345678901234567890123,"a":[{},"key"]}"#);
    }
}
