//! `get-many`, `set-many`, `remove-many` and `changes`. Replies are in request order.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::json;

use super::items::{self, Row, each};
use super::json::{self, Parts};
use super::problem::Problem;
use super::route::Call;
use super::{Reply, Request, body, headers, manner, reply, token};
use crate::engine::{Cache, Engine, given, work_on};
use crate::model::{Answer, Key};

const KEYS_EXAMPLE: &str = r#"[{"id": 7}, {"id": 8}]"#;
const CHANGES_EXAMPLE: &str = r#"[{"serial": 41, "key": {"id": 7}}]"#;

pub async fn get(Call { engine, name, request, .. }: Call<'_>) -> Reply {
    let (directives, manner) = (headers::directives(request.headers()), manner::of(&request));
    let (cache, keys) = read_keys(engine, name, request).await?;
    engine.guard_read(&manner?, &cache, Some(&keys)).await?;
    let answers = cache.read_many(&keys, directives).await?;
    let size = answers.iter().flatten().map(Answer::size).sum();
    let row = move |(key, answer)| Row::of_answer(&cache, &key, answer, directives);
    Ok(work_on(size, || reply::json(&keys.into_iter().zip(answers).map(row).collect::<Vec<_>>()))
        .await)
}

pub async fn set(Call { engine, name, request, .. }: Call<'_>) -> Reply {
    let manner = manner::of(&request);
    let (cache, values) =
        items::parse(engine, name, body::batch(request, engine.limits()).await?).await?;
    let committed = engine
        .change(
            &cache,
            values.into_iter().map(|(key, bytes)| (key, Some(bytes))).collect(),
            &manner?,
        )
        .await?;
    Ok(manner::acknowledge(
        &committed,
        reply::json(&Vec::from_iter(committed.outcomes.iter().copied().map(reply::stored))),
    ))
}

pub async fn remove(Call { engine, name, request, .. }: Call<'_>) -> Reply {
    let manner = manner::of(&request);
    let (cache, keys) = read_keys(engine, name, request).await?;
    let committed =
        engine.change(&cache, keys.into_iter().map(|key| (key, None)).collect(), &manner?).await?;
    Ok(manner::acknowledge(&committed, reply::json(&json!({"removed": committed.outcomes.len()}))))
}

/// With no key, it is a serial that changed nothing, such as a rolled-back transaction's.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with a `serial` and a `key`")]
struct Posted {
    serial: u64,
    key: Option<Parts>,
}

pub async fn post_changes(Call { engine, name, request, .. }: Call<'_>) -> Reply {
    let body = body::batch(request, engine.limits()).await?;
    let posted = json::list::<Posted>(body, CHANGES_EXAMPLE, engine.limits()).await?;
    let cache = engine.cache(name)?;
    let changes = each(posted, |Posted { serial, key }| {
        Ok((serial, key.map(|parts| cache.key(given(&parts.0))).transpose()?))
    })
    .await?;
    let (was_cleared, position) = engine.post_changes(&cache, changes).await?;
    Ok(token::attach(&position, reply::json(&json!({"cleared": was_cleared}))))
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
