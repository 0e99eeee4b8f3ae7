//! Keys with their values, as the replies to batches and lists give them.

use base64::prelude::{BASE64_STANDARD, Engine as _};
use bytes::Bytes;
use http::StatusCode;
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};

use super::problem::Problem;
use super::{answer, headers};
use crate::engine::{Cache, Filled};
use crate::model::{Answer, Directives, Error, Key, NotStored, Value, ValueKind};

/// A key and its value or error, as a reply gives them.
#[derive(Default, Serialize)]
pub struct Row {
    key: serde_json::Value,
    #[serde(skip_serializing_if = "Option::is_none")]
    status: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cache_status: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    /// The caller has a lease on it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub load: bool,
}

impl Row {
    pub fn of_value(cache: &Cache, key: &Key, value: Value) -> Self {
        let (json, value_base64) = in_json(cache, value);
        Self { key: cache.key_as_json(key), value: json, value_base64, ..Self::default() }
    }

    /// A key that has no answer, with the status that a single lease's request would have had.
    pub fn bare(cache: &Cache, key: &Key, status: StatusCode) -> Self {
        Self { key: cache.key_as_json(key), status: Some(status.as_u16()), ..Self::default() }
    }

    /// What a single read of this key would have answered.
    pub fn of_answer(
        cache: &Cache,
        key: &Key,
        answer: Result<Answer, Error>,
        directives: Directives,
    ) -> Self {
        let cache_status =
            answer.as_ref().ok().map(|answer| headers::cache_status(answer.source).into_owned());
        let value = answer.map_err(Problem::from).and_then(|answer| {
            answer.value.ok_or_else(|| answer::no_value(cache, answer.source, directives))
        });
        match value {
            Ok(value) => {
                Self { status: Some(200), cache_status, ..Self::of_value(cache, key, value) }
            }
            Err(Problem { status, detail, .. }) => Self {
                key: cache.key_as_json(key),
                status: Some(status.as_u16()),
                cache_status,
                error: Some(detail),
                ..Self::default()
            },
        }
    }
}

/// Whether a lease's value was stored and, if the policy has put another in its place, that one.
pub fn filled(
    cache: &Cache,
    Filled { stored, answer }: Filled,
    offered: Option<&Bytes>,
) -> impl Serialize + use<> {
    #[derive(Serialize)]
    struct Reply {
        stored: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        reason: Option<&'static str>,
        #[serde(skip_serializing_if = "Option::is_none")]
        value: Option<Box<RawValue>>,
        #[serde(skip_serializing_if = "Option::is_none")]
        value_base64: Option<String>,
    }
    let replacement =
        answer.and_then(|answer| answer.value).filter(|value| Some(&value.bytes) != offered);
    let (value, value_base64) = replacement.map(|value| in_json(cache, value)).unwrap_or_default();
    Reply {
        stored: stored.is_ok(),
        reason: stored.err().map(NotStored::as_str),
        value,
        value_base64,
    }
}

/// As itself if JSON can hold it, or else in base64.
fn in_json(cache: &Cache, value: Value) -> (Option<Box<RawValue>>, Option<String>) {
    let json = str::from_utf8(&value.bytes).ok().and_then(|text| match cache.spec.value_kind {
        ValueKind::Bytes => to_raw_value(text).ok(),
        _ => RawValue::from_string(text.to_owned()).ok(),
    });
    let base64 = json.is_none().then(|| BASE64_STANDARD.encode(value.bytes));
    (json, base64)
}
