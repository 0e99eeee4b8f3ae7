//! `/v1/caches/NAME/entry`: read, write and remove one key.

use bytes::Bytes;
use http::{HeaderMap, StatusCode};

use crate::api::http::problem::Reply;

use crate::api::http::request::{body, facts, leases, options, query};
use crate::api::http::route::Call;
use crate::api::http::{answer, headers, items, reply};
use crate::engine::{Cache, Lookup};
use crate::model::{ClaimId, Key};

pub async fn get(Call { engine, name, mut request, .. }: Call<'_>) -> Reply {
    let (cache, options, directives) = (
        facts::cache(engine, name, request.headers())?,
        options::of(&request)?,
        headers::directives(request.headers()),
    );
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
    let (uri, headers) = (request.uri().clone(), request.headers().clone());
    let (lease, options) = (leases::presented(&request), options::of(&request));
    // The body first: a slow upload must not pin a version of the policy.
    let bytes = body::value(request, engine.limits()).await?;
    let (cache, options) = (engine.cache(name)?, options?);
    let key = query::key(&cache, &uri)?;
    if let Some(lease) = lease? {
        options::guard(engine, &options, &cache, &key).await?;
        return fill(&*facts::cache(engine, name, &headers)?, lease, &key, Some(bytes), &headers)
            .await;
    }
    let options = facts::added_to(options, &cache.spec, &headers)?;
    let committed = engine.changes.write(&cache, vec![(key, Some(bytes))], &options).await?;
    Ok(options::acknowledge(&committed, reply::json(&reply::stored(committed.outcome()))))
}

/// With a lease, this says that the holder found no such value.
pub async fn delete(Call { engine, name, request, .. }: Call<'_>) -> Reply {
    let (cache, options) = (engine.cache(name)?, options::of(&request)?);
    let key = query::key(&cache, request.uri())?;
    if let Some(lease) = leases::presented(&request)? {
        options::guard(engine, &options, &cache, &key).await?;
        let headers = request.headers();
        return fill(&*facts::cache(engine, name, headers)?, lease, &key, None, headers).await;
    }
    let committed = engine.changes.write(&cache, vec![(key, None)], &options).await?;
    Ok(options::acknowledge(&committed, reply::empty(StatusCode::NO_CONTENT)))
}

async fn fill(
    cache: &Cache,
    lease: ClaimId,
    key: &Key,
    bytes: Option<Bytes>,
    headers: &HeaderMap,
) -> Reply {
    let loaded = facts::loaded(&cache.spec, headers, bytes.clone())?;
    let filled = cache.lessor.fill(lease, key, loaded).await?;
    Ok(reply::json(&items::filled(cache, filled, bytes.as_ref())))
}
