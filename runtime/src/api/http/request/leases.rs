//! The `Larder-Lease` header.

use http::{HeaderName, StatusCode};

use super::Request;
use crate::api::http::headers;
use crate::api::http::problem::Problem;
use crate::api::http::reply::Response;
use crate::engine::Cache;
use crate::model::ClaimId;

const TERM: HeaderName = HeaderName::from_static("larder-lease-ms");
const LEASE: HeaderName = HeaderName::from_static("larder-lease");

pub fn presented(request: &Request) -> Result<Option<ClaimId>, Problem> {
    let parse = |text: &http::HeaderValue| text.to_str().ok()?.parse().ok();
    let malformed = || {
        Problem::bad_request("`Larder-Lease` is not a lease; send the header as it was received")
    };
    request.headers().get(LEASE).map(|text| parse(text).ok_or_else(malformed)).transpose()
}

pub fn to_give_up(request: &Request) -> Result<ClaimId, Problem> {
    presented(request)?
        .ok_or_else(|| Problem::bad_request("send the lease to give up as `Larder-Lease`"))
}

pub fn ended() -> Problem {
    Problem::new(StatusCode::CONFLICT, "the lease has ended; ask again without it")
}

/// Tells the caller of its lease, and how long it has.
pub fn attach(lease: Option<ClaimId>, cache: &Cache, mut response: Response) -> Response {
    if let Some(lease) = lease {
        let headers = response.headers_mut();
        headers.insert(LEASE, headers::of_ascii(lease.to_string().as_bytes()));
        headers.insert(TERM, (cache.settings.load_timeout.as_millis() as u64).into());
    }
    response
}
