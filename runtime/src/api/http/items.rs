//! Keys with their values, in JSON: in batches and in lists.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use bytes::Bytes;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};

use super::problem::Problem;
use super::request::json::Parts;
use super::request::{Request, body, facts, json, marks};
use super::{answer, headers};
use crate::engine::{Cache, Engine, Filled, given};
use crate::model::{Answer, Directives, Error, Key, NotStored, STORED, Value, ValueKind, present};

const KEYS_EXAMPLE: &str = r#"[{"id": 7}, {"id": 8}]"#;
const EXAMPLE: &str = r#"[{"key": {"id": 7}, "value": {"title": "Blue"}}]"#;

pub async fn parse(
    engine: &Engine,
    name: &str,
    body: Bytes,
) -> Result<(Arc<Cache>, Vec<(Key, Bytes)>), Problem> {
    let (cache, items) = parse_with_absences(engine, name, body).await?;
    let values = each(items, |(key, bytes)| {
        Ok((
            key,
            bytes.ok_or_else(|| {
                Error::BadRequest("`absent` is only for a lease from `lease-many`".to_owned())
            })?,
        ))
    });
    Ok((cache, values.await?))
}

/// For the fill of a batch's lease, in which an item may say `"absent": true`.
pub async fn parse_with_absences(
    engine: &Engine,
    name: &str,
    body: Bytes,
) -> Result<(Arc<Cache>, Vec<(Key, Option<Bytes>)>), Problem> {
    let items = json::list::<Item>(body, EXAMPLE, engine.limits()).await?;
    let cache = engine.cache(name)?;
    let values = each(items, |Item { key, value, value_base64, absent }| {
        let bytes = match (absent, &value, &value_base64) {
            (false, ..) => {
                Some(cache.spec.bytes_of_item(value.as_deref(), value_base64.as_deref())?)
            }
            (true, None, None) => None,
            (true, ..) => {
                return Err(Error::BadRequest("an `absent` item has no value".to_owned()));
            }
        };
        Ok((cache.key(given(&key.0))?, bytes))
    })
    .await?;
    Ok((cache, values))
}

/// The keys that a request's body lists, in the cache under the request's profile.
pub async fn keys(
    engine: &Engine,
    name: &str,
    request: Request,
) -> Result<(Arc<Cache>, Vec<Key>), Problem> {
    let headers = request.headers().clone();
    let body = body::batch(request, engine.limits()).await?;
    let keys = json::list::<Parts>(body, KEYS_EXAMPLE, engine.limits()).await?;
    let (cache, mark) = (facts::cache(engine, name, &headers)?, marks::of(&headers));
    let mark = mark.map(|mark| (STORED.into(), Some(mark.into())));
    let keys = each(keys, |parts| cache.key(given(&parts.0).chain(mark.clone()))).await?;
    Ok((cache, keys))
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

/// Converts every item, or names the first that is bad. Key hooks run here, so it yields now and then.
pub async fn each<T, U>(
    items: Vec<T>,
    convert: impl Fn(T) -> Result<U, Error>,
) -> Result<Vec<U>, Problem> {
    let mut converted = Vec::with_capacity(items.len());
    for (index, item) in items.into_iter().enumerate() {
        converted.push(convert(item).map_err(|error| error.in_item(index))?);
        tokio::task::consume_budget().await;
    }
    Ok(converted)
}

/// A key and its value, as a request gives them.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with a `key` and a `value`")]
struct Item {
    key: Parts,
    #[serde(default, deserialize_with = "present")]
    value: Option<Box<RawValue>>,
    value_base64: Option<String>,
    #[serde(default)]
    absent: bool,
}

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
