//! Keys with their values, in JSON: in batches and in lists.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};

use super::problem::Problem;
use super::request::json;
use super::request::json::Parts;
use super::{answer, headers};
use crate::engine::{Cache, Engine, given};
use crate::model::{Answer, Directives, Error, Key, Value, ValueKind, present};

const EXAMPLE: &str = r#"[{"key": {"id": 7}, "value": {"title": "Blue"}}]"#;

pub async fn parse(
    engine: &Engine,
    name: &str,
    body: Bytes,
) -> Result<(Arc<Cache>, Vec<(Key, Bytes)>), Problem> {
    let items = json::list::<Item>(body, EXAMPLE, engine.limits()).await?;
    let cache = engine.cache(name)?;
    let values = each(items, |item| {
        Ok((
            cache.key(given(&item.key.0))?,
            cache.spec.bytes_of_item(item.value.as_deref(), item.value_base64.as_deref())?,
        ))
    })
    .await?;
    Ok((cache, values))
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
}

impl Row {
    pub fn of_value(cache: &Cache, key: &Key, value: Value) -> Self {
        let json = str::from_utf8(&value.bytes).ok().and_then(|text| match cache.spec.value_kind {
            ValueKind::Bytes => to_raw_value(text).ok(),
            _ => RawValue::from_string(text.to_owned()).ok(),
        });
        let value_base64 = json.is_none().then(|| BASE64_STANDARD.encode(value.bytes));
        Self { key: cache.spec.key_as_json(key), value: json, value_base64, ..Self::default() }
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
                key: cache.spec.key_as_json(key),
                status: Some(status.as_u16()),
                cache_status,
                error: Some(detail),
                ..Self::default()
            },
        }
    }
}
