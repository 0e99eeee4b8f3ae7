//! `/v1/caches/NAME/lease`: for callers that run their own loader.

use http::{HeaderName, StatusCode};

use super::headers::{self, CACHE_STATUS};
use super::problem::Problem;
use super::{Reply, Request, query, reply};
use crate::engine::{Engine, Leased};
use crate::model::{ClaimId, Directives, Source};

const LEASE: HeaderName = HeaderName::from_static("larder-lease");

pub fn presented(request: &Request) -> Result<Option<ClaimId>, Problem> {
    let parse = |text: &http::HeaderValue| text.to_str().ok()?.parse().ok();
    let malformed = || {
        Problem::bad_request("`Larder-Lease` is not a lease; send the header as it was received")
    };
    request.headers().get(LEASE).map(|text| parse(text).ok_or_else(malformed)).transpose()
}

/// With a lease, this renews it.
pub async fn post(engine: &Engine, name: &str, mut request: Request) -> Reply {
    let (cache, key) = query::locate(engine, name, request.uri())?;
    if let Some(id) = presented(&request)? {
        if !cache.renew_lease(id, &key).await? {
            return Err(Problem::new(
                StatusCode::CONFLICT,
                "the lease has ended; ask again without it",
            ));
        }
        return Ok(reply::empty(StatusCode::NO_CONTENT));
    }
    let directives = headers::directives(request.headers());
    let Leased { answer, lease } = cache.lease(&key, directives).await?;
    let mut response = match answer {
        Some(answer) => reply::answer(&cache, answer, directives, &mut request),
        None => reply::empty(StatusCode::CREATED),
    };
    response
        .headers_mut()
        .entry(CACHE_STATUS)
        .or_insert_with(|| headers::cache_status_value(Source::Uncached));
    response
        .headers_mut()
        .extend(lease.map(|id| (LEASE, headers::of_ascii(id.to_string().as_bytes()))));
    Ok(response)
}

pub async fn delete(engine: &Engine, name: &str, mut request: Request) -> Reply {
    let (cache, key) = query::locate(engine, name, request.uri())?;
    let id = presented(&request)?
        .ok_or_else(|| Problem::bad_request("send the lease to give up as `Larder-Lease`"))?;
    Ok(match cache.give_up(id, &key).await? {
        Some(answer) => reply::answer(&cache, answer, Directives::default(), &mut request),
        None => reply::empty(StatusCode::NO_CONTENT),
    })
}
