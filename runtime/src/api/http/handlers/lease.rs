//! `/v1/caches/NAME/lease` and `…/all/lease`: for callers that run their own loader.

use std::sync::Arc;

use http::{StatusCode, Uri};

use crate::api::http::headers::CACHE_STATUS;
use crate::api::http::problem::{Problem, Reply};
use crate::api::http::reply::Response;
use crate::api::http::request::{Request, facts, leases, options};
use crate::api::http::route::Call;
use crate::api::http::{answer, headers, listing, reply};
use crate::engine::{Cache, Leased};
use crate::model::{Answer, Directives, Error, Key, Rows, Source};

/// Reads an entry's or a list's key from the query.
type KeyOf = fn(&Cache, &Uri) -> Result<Key, Error>;

/// With a lease, this renews it.
pub async fn post(Call { engine, name, mut request, .. }: Call<'_>, key_of: KeyOf) -> Reply {
    let cache = facts::cache(engine, name, request.headers())?;
    let key = key_of(&cache, request.uri())?;
    if let Some(lease) = leases::presented(&request)? {
        if !cache.lessor.renew(lease, &key).await? {
            return Err(leases::ended());
        }
        return Ok(reply::empty(StatusCode::NO_CONTENT));
    }
    options::guard(engine, &options::of(&request)?, &cache, &key).await?;
    let directives = headers::directives(request.headers());
    let Leased { answer, lease } = take(&cache, &key, directives).await?;
    let mut response = match answer {
        Some(answer) => respond(&cache, &key, answer, directives, &mut request),
        None => reply::empty(StatusCode::CREATED),
    };
    response
        .headers_mut()
        .entry(CACHE_STATUS)
        .or_insert_with(|| headers::cache_status_value(Source::Uncached));
    Ok(leases::attach(lease, &cache, response))
}

pub async fn delete(Call { engine, name, mut request, .. }: Call<'_>, key_of: KeyOf) -> Reply {
    let cache = facts::cache(engine, name, request.headers())?;
    let key = key_of(&cache, request.uri())?;
    let lease = leases::to_give_up(&request)?;
    let stand_in = if key.is_list() {
        as_json(&cache, cache.lessor.give_up(lease, cache.list(&key)).await?).await
    } else {
        cache.lessor.give_up(lease, key.clone()).await?
    };
    Ok(match stand_in {
        Some(answer) => respond(&cache, &key, answer, Directives::default(), &mut request),
        None => reply::empty(StatusCode::NO_CONTENT),
    })
}

async fn take(cache: &Arc<Cache>, key: &Key, directives: Directives) -> Result<Leased, Problem> {
    if !key.is_list() {
        return Ok(cache.lessor.lend(cache.reader.begin(key, directives).await?).await);
    }
    let begun = cache.scanner.begin(&cache.list(key), directives).await?;
    let Leased { answer, lease } = cache.lessor.lend(begun).await;
    Ok(Leased { answer: as_json(cache, answer).await, lease })
}

async fn as_json(cache: &Arc<Cache>, list: Option<Answer<Rows>>) -> Option<Answer> {
    Some(listing::as_answer(cache, list?, listing::Form::Values).await)
}

fn respond(
    cache: &Cache,
    key: &Key,
    answer: Answer,
    directives: Directives,
    request: &mut Request,
) -> Response {
    let of_subject = if key.is_list() { answer::of_list } else { answer::of_entry };
    of_subject(cache, answer, directives, request)
}
