//! `/v1/caches/NAME/lease` and `…/all/lease`: for callers that run their own loader.

use std::sync::Arc;

use http::{HeaderName, StatusCode, Uri};

use crate::api::http::headers::CACHE_STATUS;
use crate::api::http::problem::{Problem, Reply};
use crate::api::http::request::{leases, options};
use crate::api::http::route::Call;
use crate::api::http::{answer, headers, listing, reply};
use crate::engine::{Cache, Leased};
use crate::model::{Directives, Error, Key, Source};

const TERM: HeaderName = HeaderName::from_static("larder-lease-ms");

/// Reads an entry's or a list's key from the query.
type KeyOf = fn(&Cache, &Uri) -> Result<Key, Error>;

/// With a lease, this renews it.
pub async fn post(Call { engine, name, mut request, .. }: Call<'_>, key_of: KeyOf) -> Reply {
    let cache = engine.cache(name)?;
    let key = key_of(&cache, request.uri())?;
    if let Some(lease) = leases::presented(&request)? {
        if !cache.renew_lease(lease, &key).await? {
            return Err(Problem::new(
                StatusCode::CONFLICT,
                "the lease has ended; ask again without it",
            ));
        }
        return Ok(reply::empty(StatusCode::NO_CONTENT));
    }
    options::guard(engine, &options::of(&request)?, &cache, &key).await?;
    let directives = headers::directives(request.headers());
    let Leased { answer, lease } = take(&cache, &key, directives).await?;
    let mut response = match answer {
        Some(answer) if key.is_list() => answer::of_list(&cache, answer, directives, &mut request),
        Some(answer) => answer::of_entry(&cache, answer, directives, &mut request),
        None => reply::empty(StatusCode::CREATED),
    };
    response
        .headers_mut()
        .entry(CACHE_STATUS)
        .or_insert_with(|| headers::cache_status_value(Source::Uncached));
    if let Some(lease) = lease {
        response
            .headers_mut()
            .insert(leases::LEASE, headers::of_ascii(lease.to_string().as_bytes()));
        response
            .headers_mut()
            .insert(TERM, (cache.settings.load_timeout.as_millis() as u64).into());
    }
    Ok(response)
}

async fn take(cache: &Arc<Cache>, key: &Key, directives: Directives) -> Result<Leased, Problem> {
    if !key.is_list() {
        return Ok(cache.lease(key, directives).await?);
    }
    Ok(match cache.lease_list(key, directives).await? {
        (listing, None) => Leased {
            answer: Some(listing::as_answer(cache, listing, listing::Form::Values).await?),
            lease: None,
        },
        (_, lease) => Leased { answer: None, lease },
    })
}

pub async fn delete(Call { engine, name, mut request, .. }: Call<'_>, key_of: KeyOf) -> Reply {
    let cache = engine.cache(name)?;
    let key = key_of(&cache, request.uri())?;
    let lease = leases::presented(&request)?
        .ok_or_else(|| Problem::bad_request("send the lease to give up as `Larder-Lease`"))?;
    Ok(match cache.give_up(lease, &key).await? {
        Some(answer) => answer::of_entry(&cache, answer, Directives::default(), &mut request),
        None => reply::empty(StatusCode::NO_CONTENT),
    })
}
