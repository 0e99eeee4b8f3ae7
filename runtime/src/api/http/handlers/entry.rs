//! `/v1/caches/NAME/entry`: read, write and remove one key.

use bytes::Bytes;
use http::{HeaderMap, StatusCode, Uri};

use crate::api::http::problem::{Problem, Reply};
use crate::api::http::reply::Response;
use crate::api::http::request::{body, conditions, facts, leases, options, query};
use crate::api::http::route::Call;
use crate::api::http::{answer, headers, reply, row};
use crate::engine::{Committed, Engine, Lookup, WriteOptions};
use crate::model::{ClaimId, NotStored};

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
    let (lease, options) = (lease?, with_conditions(options?, &headers)?);
    if let Some(lease) = lease {
        return fill(engine, name, lease, &uri, Some(bytes), &headers, &options).await;
    }
    let cache = engine.cache(name)?;
    let (key, options) =
        (query::key(&cache, &uri)?, facts::added_to(options, &cache.spec, &headers)?);
    let committed = engine.changes.write(&cache, vec![(key, Some(bytes))], &options).await?;
    acknowledge(&committed, reply::json(&reply::stored(committed.outcome())))
}

/// With a lease, this says that the holder found no such value.
pub async fn delete(Call { engine, name, request, .. }: Call<'_>) -> Reply {
    let options = with_conditions(options::of(&request)?, request.headers())?;
    if let Some(lease) = leases::presented(&request)? {
        return fill(engine, name, lease, request.uri(), None, request.headers(), &options).await;
    }
    let cache = engine.cache(name)?;
    let committed = engine
        .changes
        .write(&cache, vec![(query::key(&cache, request.uri())?, None)], &options)
        .await?;
    acknowledge(&committed, reply::empty(StatusCode::NO_CONTENT))
}

fn with_conditions(options: WriteOptions, headers: &HeaderMap) -> Result<WriteOptions, Problem> {
    Ok(WriteOptions { precondition: conditions::of(headers)?, ..options })
}

fn acknowledge(committed: &Committed, response: Response) -> Reply {
    match committed.outcome() {
        Err(NotStored::ConditionUnmet) => Err(conditions::unmet()),
        _ => Ok(options::acknowledge(committed, response)),
    }
}

async fn fill(
    engine: &Engine,
    name: &str,
    lease: ClaimId,
    uri: &Uri,
    bytes: Option<Bytes>,
    headers: &HeaderMap,
    options: &WriteOptions,
) -> Reply {
    if options.precondition.is_some() {
        return Err(conditions::misplaced());
    }
    let cache = &*facts::cache(engine, name, headers)?;
    let key = &query::key(cache, uri)?;
    options::guard(engine, options, cache, key).await?;
    let loaded = facts::loaded(&cache.spec, headers, bytes.clone())?;
    let filled = cache.lessor.fill(lease, key, loaded).await?;
    Ok(reply::json(&row::filled(cache, filled, bytes.as_ref())))
}
