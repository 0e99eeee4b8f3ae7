//! Values, checked once on their way in and never parsed on a hit.

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use serde::de::{Deserialize, Deserializer, IgnoredAny};
use serde_json::value::RawValue;
use xxhash_rust::xxh3::xxh3_64;

use super::text::{self, listed};
use super::{CacheSpec, Error, Limits, ValueKind};

/// A larger value's digest is worked out once and kept. A smaller one's costs less than its eight bytes would.
const MAX_UNDIGESTED: usize = 4 << 10;

/// Bytes that have passed their cache's checks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Value {
    pub bytes: Bytes,
    known_digest: Option<u64>,
}

/// A value that is borrowed from where it is stored.
#[derive(Clone, Copy, Default)]
pub struct ValueRef<'a> {
    pub bytes: &'a [u8],
    pub known_digest: Option<u64>,
}

impl ValueRef<'_> {
    /// Of the bytes alone, so that every node gives a value the same `ETag`.
    pub fn digest(self) -> u64 {
        self.known_digest.unwrap_or_else(|| xxh3_64(self.bytes))
    }

    pub fn to_owned(self) -> Value {
        Value { bytes: Bytes::copy_from_slice(self.bytes), known_digest: self.known_digest }
    }
}

impl Value {
    /// Copies, as a slice of a network buffer would keep the whole buffer alive.
    pub fn new(bytes: &[u8]) -> Self {
        ValueRef { bytes, known_digest: (bytes.len() > MAX_UNDIGESTED).then(|| xxh3_64(bytes)) }
            .to_owned()
    }

    pub fn borrowed(&self) -> ValueRef<'_> {
        ValueRef { bytes: &self.bytes, known_digest: self.known_digest }
    }

    pub fn digest(&self) -> u64 {
        self.borrowed().digest()
    }

    pub fn of_choice(name: &str) -> Self {
        Self::new(serde_json::Value::from(name).to_string().as_bytes())
    }
}

impl CacheSpec {
    /// The value that these bytes stand for in this cache. JSON in plain UTF-8 is kept byte for byte.
    pub fn check_value(&self, bytes: &[u8], limits: &Limits) -> Result<Value, Error> {
        limits.check_value(bytes.len())?;
        let refuse = |why: String| Error::BadValue { cache: self.name.clone(), why };
        let text = || text::decode(bytes).map_err(refuse);
        match &self.value_kind {
            ValueKind::Bytes => Ok(Value::new(bytes)),
            ValueKind::Json => {
                let text = text()?;
                // UTF-16 may have grown.
                limits.check_value(text.len())?;
                check_json(&text, limits.max_json_depth).map_err(refuse)?;
                Ok(Value::new(text.as_bytes()))
            }
            ValueKind::Boolean => match text()?.trim() {
                truth @ ("true" | "false") => Ok(Value::new(truth.as_bytes())),
                _ => Err(refuse("it must be `true` or `false`".to_owned())),
            },
            ValueKind::OneOf(names) => match serde_json::from_str::<String>(&text()?) {
                Ok(name) if names.contains(&name) => Ok(Value::of_choice(&name)),
                _ => {
                    let quoted = listed(names.iter().map(|name| format!("{name:?}")));
                    Err(refuse(format!("it must be one of the JSON strings {quoted}")))
                }
            },
        }
    }

    /// The bytes of an item in a batch or list, which has a `value` or a `value_base64`.
    pub fn bytes_of_item(
        &self,
        value: Option<&RawValue>,
        base64: Option<&str>,
    ) -> Result<Bytes, Error> {
        let bytes = match (value, base64) {
            (Some(json), None) if self.value_kind == ValueKind::Bytes => {
                serde_json::from_str::<String>(json.get()).map(Bytes::from).map_err(|_| {
                    "it holds bytes; give `value` as a string, or give `value_base64`".to_owned()
                })
            }
            (Some(json), None) => Ok(json.get().to_owned().into()),
            (None, Some(text)) => BASE64_STANDARD
                .decode(text)
                .map(Bytes::from)
                .map_err(|error| format!("it is not Base64: {error}")),
            _ => Err("give one of `value` and `value_base64`".to_owned()),
        };
        bytes.map_err(|why| Error::BadValue { cache: self.name.clone(), why })
    }
}

fn check_json(text: &str, max_depth: usize) -> Result<(), String> {
    if nests_deeper_than(max_depth, text) {
        return Err(format!(
            "its JSON nesting is deeper than the limit of {max_depth}; flatten it, or raise `limits.max_json_depth`"
        ));
    }
    match serde_json::from_str::<IgnoredAny>(text) {
        Ok(_) => Ok(()),
        Err(error) => Err(format!("it is not JSON: {error}")),
    }
}

/// serde_json's own limit is fixed, and does not apply to values that it skips.
fn nests_deeper_than(limit: usize, json: &str) -> bool {
    let (mut depth, mut in_string) = (0_usize, false);
    let mut bytes = json.bytes();
    while let Some(byte) = bytes.next() {
        match (in_string, byte) {
            (_, b'"') => in_string = !in_string,
            (true, b'\\') => _ = bytes.next(),
            (false, b'[' | b'{') if depth == limit => return true,
            (false, b'[' | b'{') => depth += 1,
            (false, b']' | b'}') => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    false
}

/// For `deserialize_with`: a member that is there counts as given, even if it is null.
pub fn present<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    member: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(member).map(Some)
}
