//! `get-many`, `set-many` and `remove-many`. Replies are in request order.

use serde_json::json;

use super::batch_lease;
use crate::api::http::problem::Reply;
use crate::api::http::request::{body, facts, items, leases, options};
use crate::api::http::route::Call;
use crate::api::http::row::Row;
use crate::api::http::{headers, reply};
use crate::engine::work_on;

pub async fn get(Call { engine, name, request, .. }: Call<'_>) -> Reply {
    let (directives, options) = (headers::directives(request.headers()), options::of(&request));
    let (cache, keys) = items::keys(engine, name, request).await?;
    engine.transactions.guard_read(&options?, &cache, Some(&keys)).await?;
    let answers = cache.reader.read_many(&keys, directives).await?;
    let size = answers.iter().flatten().map(|answer| answer.size()).sum();
    let row = move |(key, answer)| Row::of_answer(&cache, &key, answer, directives);
    Ok(work_on(size, || reply::json(&keys.into_iter().zip(answers).map(row).collect::<Vec<_>>()))
        .await)
}

/// With a lease, this fills it.
pub async fn set(Call { engine, name, request, .. }: Call<'_>) -> Reply {
    if let Some(lease) = leases::presented(&request)? {
        return batch_lease::fill(engine, name, request, lease).await;
    }
    let (options, headers) = (options::of(&request), request.headers().clone());
    let (cache, values) =
        items::parse(engine, name, body::batch(request, engine.limits()).await?).await?;
    let committed = engine
        .changes
        .write(
            &cache,
            values.into_iter().map(|(key, bytes)| (key, Some(bytes))).collect(),
            &facts::added_to(options?, &cache.spec, &headers)?,
        )
        .await?;
    Ok(options::acknowledge(
        &committed,
        reply::json(&Vec::from_iter(committed.outcomes.iter().copied().map(reply::stored))),
    ))
}

pub async fn remove(Call { engine, name, mut request, .. }: Call<'_>) -> Reply {
    // A profile has no say in a change.
    request.headers_mut().remove(facts::PROFILE);
    let options = options::of(&request);
    let (cache, keys) = items::keys(engine, name, request).await?;
    let committed = engine
        .changes
        .write(&cache, keys.into_iter().map(|key| (key, None)).collect(), &options?)
        .await?;
    Ok(options::acknowledge(&committed, reply::json(&json!({"removed": committed.outcomes.len()}))))
}
