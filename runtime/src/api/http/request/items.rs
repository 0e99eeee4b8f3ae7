//! Keys with their values, as a batch or a list sends them.

use std::sync::Arc;

use bytes::Bytes;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::json::Parts;
use super::{Request, body, facts, json, marks};
use crate::api::http::problem::Problem;
use crate::engine::{Cache, Engine, given};
use crate::model::{Error, Key, STORED, present};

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
