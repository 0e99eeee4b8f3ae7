//! `/v1/caches/NAME/entry`: read, write and remove one key.

use http::StatusCode;

use crate::api::http::problem::Reply;

use crate::api::http::request::{body, leases, options, query};
use crate::api::http::route::Call;
use crate::api::http::{answer, headers, reply};
use crate::engine::Lookup;

pub async fn get(Call { engine, name, mut request, .. }: Call<'_>) -> Reply {
    let (cache, options, directives) =
        (engine.cache(name)?, options::of(&request)?, headers::directives(request.headers()));
    let answer = match cache.subject(query::spelling(request.uri()))? {
        Lookup::Key(key) => {
            options::guard(engine, &options, &cache, &key).await?;
            cache.reader.read(&key, directives).await?
        }
        Lookup::Alias(alias) => {
            engine.transactions.guard_read(&options, &cache, None).await?;
            cache.scanner.read(&alias, directives).await?.into_single()
        }
    };
    Ok(answer::of_entry(&cache, answer, directives, &mut request))
}

pub async fn put(Call { engine, name, request, .. }: Call<'_>) -> Reply {
    let (uri, lease, options) =
        (request.uri().clone(), leases::presented(&request), options::of(&request));
    // The body first: a slow upload must not pin a version of the policy.
    let bytes = body::value(request, engine.limits()).await?;
    let (cache, options) = (engine.cache(name)?, options?);
    let key = query::key(&cache, &uri)?;
    if let Some(lease) = lease? {
        options::guard(engine, &options, &cache, &key).await?;
        return Ok(reply::json(&reply::stored(cache.lessor.fill(lease, &key, Some(bytes)).await?)));
    }
    let committed = engine.changes.write(&cache, vec![(key, Some(bytes))], &options).await?;
    Ok(options::acknowledge(&committed, reply::json(&reply::stored(committed.outcome()))))
}

/// With a lease, this says that the holder found no such value.
pub async fn delete(Call { engine, name, request, .. }: Call<'_>) -> Reply {
    let (cache, options) = (engine.cache(name)?, options::of(&request)?);
    let key = query::key(&cache, request.uri())?;
    if let Some(lease) = leases::presented(&request)? {
        options::guard(engine, &options, &cache, &key).await?;
        return Ok(reply::json(&reply::stored(cache.lessor.fill(lease, &key, None).await?)));
    }
    let committed = engine.changes.write(&cache, vec![(key, None)], &options).await?;
    Ok(options::acknowledge(&committed, reply::empty(StatusCode::NO_CONTENT)))
}
