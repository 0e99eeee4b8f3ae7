//! `/v1/caches/NAME/lease` and `…/all/lease`: for callers that run their own loader.

use std::sync::Arc;

use http::{HeaderName, StatusCode, Uri};

use super::headers::{self, CACHE_STATUS};
use super::problem::Problem;
use super::route::Call;
use super::{Reply, Request, list, manner, reply};
use crate::engine::{Cache, Leased};
use crate::model::{ClaimId, Directives, Error, Key, Source};

const LEASE: HeaderName = HeaderName::from_static("larder-lease");
const TERM: HeaderName = HeaderName::from_static("larder-lease-ms");

/// Reads an entry's or a list's key from the query.
type KeyOf = fn(&Cache, &Uri) -> Result<Key, Error>;

pub fn presented(request: &Request) -> Result<Option<ClaimId>, Problem> {
    let parse = |text: &http::HeaderValue| text.to_str().ok()?.parse().ok();
    let malformed = || {
        Problem::bad_request("`Larder-Lease` is not a lease; send the header as it was received")
    };
    request.headers().get(LEASE).map(|text| parse(text).ok_or_else(malformed)).transpose()
}

/// With a lease, this renews it.
pub async fn post(Call { engine, name, mut request, .. }: Call<'_>, key_of: KeyOf) -> Reply {
    let cache = engine.cache(name)?;
    let key = key_of(&cache, request.uri())?;
    if let Some(lease) = presented(&request)? {
        if !cache.renew_lease(lease, &key).await? {
            return Err(Problem::new(
                StatusCode::CONFLICT,
                "the lease has ended; ask again without it",
            ));
        }
        return Ok(reply::empty(StatusCode::NO_CONTENT));
    }
    manner::guard(engine, &manner::of(&request)?, &cache, &key).await?;
    let directives = headers::directives(request.headers());
    let Leased { answer, lease } = take(&cache, &key, directives).await?;
    let mut response = match answer {
        Some(answer) if key.is_list() => {
            reply::json_answer(&cache, answer, directives, &mut request)
        }
        Some(answer) => reply::answer(&cache, answer, directives, &mut request),
        None => reply::empty(StatusCode::CREATED),
    };
    response
        .headers_mut()
        .entry(CACHE_STATUS)
        .or_insert_with(|| headers::cache_status_value(Source::Uncached));
    if let Some(lease) = lease {
        response.headers_mut().insert(LEASE, headers::of_ascii(lease.to_string().as_bytes()));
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
            answer: Some(list::as_answer(cache, listing, list::Form::Values).await?),
            lease: None,
        },
        (_, lease) => Leased { answer: None, lease },
    })
}

pub async fn delete(Call { engine, name, mut request, .. }: Call<'_>, key_of: KeyOf) -> Reply {
    let cache = engine.cache(name)?;
    let key = key_of(&cache, request.uri())?;
    let lease = presented(&request)?
        .ok_or_else(|| Problem::bad_request("send the lease to give up as `Larder-Lease`"))?;
    Ok(match cache.give_up(lease, &key).await? {
        Some(answer) => reply::answer(&cache, answer, Directives::default(), &mut request),
        None => reply::empty(StatusCode::NO_CONTENT),
    })
}
