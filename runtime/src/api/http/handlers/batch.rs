//! `get-many`, `set-many` and `remove-many`. Replies are in request order.

use std::sync::Arc;

use serde_json::json;

use crate::api::http::items::{Row, each};
use crate::api::http::problem::{Problem, Reply};
use crate::api::http::request::json::Parts;
use crate::api::http::request::{Request, body, json, options};
use crate::api::http::route::Call;
use crate::api::http::{headers, items, reply};
use crate::engine::{Cache, Engine, given, work_on};
use crate::model::Key;

const KEYS_EXAMPLE: &str = r#"[{"id": 7}, {"id": 8}]"#;

pub async fn get(Call { engine, name, request, .. }: Call<'_>) -> Reply {
    let (directives, options) = (headers::directives(request.headers()), options::of(&request));
    let (cache, keys) = read_keys(engine, name, request).await?;
    engine.transactions.guard_read(&options?, &cache, Some(&keys)).await?;
    let answers = cache.reader.read_many(&keys, directives).await?;
    let size = answers.iter().flatten().map(|answer| answer.size()).sum();
    let row = move |(key, answer)| Row::of_answer(&cache, &key, answer, directives);
    Ok(work_on(size, || reply::json(&keys.into_iter().zip(answers).map(row).collect::<Vec<_>>()))
        .await)
}

pub async fn set(Call { engine, name, request, .. }: Call<'_>) -> Reply {
    let options = options::of(&request);
    let (cache, values) =
        items::parse(engine, name, body::batch(request, engine.limits()).await?).await?;
    let committed = engine
        .changes
        .write(
            &cache,
            values.into_iter().map(|(key, bytes)| (key, Some(bytes))).collect(),
            &options?,
        )
        .await?;
    Ok(options::acknowledge(
        &committed,
        reply::json(&Vec::from_iter(committed.outcomes.iter().copied().map(reply::stored))),
    ))
}

pub async fn remove(Call { engine, name, request, .. }: Call<'_>) -> Reply {
    let options = options::of(&request);
    let (cache, keys) = read_keys(engine, name, request).await?;
    let committed = engine
        .changes
        .write(&cache, keys.into_iter().map(|key| (key, None)).collect(), &options?)
        .await?;
    Ok(options::acknowledge(&committed, reply::json(&json!({"removed": committed.outcomes.len()}))))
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
