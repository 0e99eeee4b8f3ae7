//! `get-many`, `set-many` and `remove-many`. Replies are in request order.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::{RawValue, to_raw_value};

use super::json::{self, Parts, present};
use super::problem::Problem;
use super::{Reply, Request, body, headers, reply, token};
use crate::engine::{Cache, Committed, Engine, given, work_on};
use crate::model::{Answer, Directives, Error, Key, Value, ValueKind};

const KEYS_EXAMPLE: &str = r#"[{"id": 7}, {"id": 8}]"#;
const ITEMS_EXAMPLE: &str = r#"[{"key": {"id": 7}, "value": {"title": "Blue"}}]"#;

pub async fn get(engine: &Engine, name: &str, request: Request) -> Reply {
    let directives = headers::directives(request.headers());
    let (cache, keys) = read_keys(engine, name, request).await?;
    let answers = cache.read_many(&keys, directives).await?;
    let size = answers.iter().flatten().map(Answer::size).sum();
    let row = move |(key, answer)| Row::new(&cache, &key, answer, directives);
    Ok(work_on(size, || reply::json(&keys.into_iter().zip(answers).map(row).collect::<Vec<_>>()))
        .await)
}

pub async fn set(engine: &Engine, name: &str, request: Request) -> Reply {
    let body = body::batch(request, engine.limits()).await?;
    let items = json::list::<Item>(body, ITEMS_EXAMPLE, engine.limits()).await?;
    let cache = engine.cache(name)?;
    let values =
        each(items, |item| Ok((cache.key(given(&item.key.0))?, item.into_bytes(&cache)?))).await?;
    let Committed { outcomes, position } = engine.write(&cache, values).await?;
    Ok(token::attach(
        &position,
        reply::json(&outcomes.into_iter().map(reply::stored).collect::<Vec<_>>()),
    ))
}

pub async fn remove(engine: &Engine, name: &str, request: Request) -> Reply {
    let (cache, keys) = read_keys(engine, name, request).await?;
    let removed = keys.len();
    let position = engine.remove(&cache, keys).await?;
    Ok(token::attach(&position, reply::json(&json!({"removed": removed}))))
}

async fn read_keys(
    engine: &Engine,
    name: &str,
    request: Request,
) -> Result<(Arc<Cache>, Vec<Key>), Problem> {
    let body = body::batch(request, engine.limits()).await?;
    let keys = json::list::<Parts>(body, KEYS_EXAMPLE, engine.limits()).await?;
    let cache = engine.cache(name)?;
    let keys = each(keys, |parts| cache.key(given(&parts.0))).await?;
    Ok((cache, keys))
}

/// Converts every item, or names the first that is bad. Key hooks run here, so it yields now and then.
async fn each<T, U>(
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

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with a `key` and a `value`")]
struct Item {
    key: Parts,
    #[serde(default, deserialize_with = "present")]
    value: Option<Box<RawValue>>,
    value_base64: Option<String>,
}

impl Item {
    fn into_bytes(self, cache: &Cache) -> Result<Bytes, Error> {
        let bytes = match (self.value, self.value_base64) {
            (Some(json), None) if cache.spec.value_kind == ValueKind::Bytes => {
                serde_json::from_str::<String>(json.get()).map(Bytes::from).map_err(|_| {
                    "it holds bytes; give `value` as a string, or give `value_base64`".to_owned()
                })
            }
            (Some(json), None) => Ok(String::from(Box::<str>::from(json)).into()),
            (None, Some(text)) => BASE64_STANDARD
                .decode(text)
                .map(Bytes::from)
                .map_err(|error| format!("it is not Base64: {error}")),
            _ => Err("give one of `value` and `value_base64`".to_owned()),
        };
        bytes.map_err(|why| Error::BadValue { cache: cache.spec.name.clone(), why })
    }
}

/// What a single read of this key would have answered.
#[derive(Default, Serialize)]
struct Row {
    key: serde_json::Value,
    status: u16,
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
    fn new(
        cache: &Cache,
        key: &Key,
        answer: Result<Answer, Error>,
        directives: Directives,
    ) -> Self {
        let cache_status =
            answer.as_ref().ok().map(|answer| headers::cache_status(answer.source).into_owned());
        let row =
            Self { key: cache.spec.key_as_json(key), status: 200, cache_status, ..Self::default() };
        let value = answer.map_err(Problem::from).and_then(|answer| {
            answer.value.ok_or_else(|| reply::no_value(cache, answer.source, directives))
        });
        match value.map(|value| as_json(&value, &cache.spec.value_kind).ok_or(value)) {
            Ok(Ok(json)) => Self { value: Some(json), ..row },
            Ok(Err(binary)) => {
                Self { value_base64: Some(BASE64_STANDARD.encode(binary.bytes)), ..row }
            }
            Err(problem) => {
                Self { status: problem.status.as_u16(), error: Some(problem.detail), ..row }
            }
        }
    }
}

fn as_json(value: &Value, kind: &ValueKind) -> Option<Box<RawValue>> {
    let text = str::from_utf8(&value.bytes).ok()?;
    if *kind == ValueKind::Bytes {
        to_raw_value(text).ok()
    } else {
        RawValue::from_string(text.to_owned()).ok()
    }
}
