//! The `Larder-Lease` header.

use http::HeaderName;

use super::Request;
use crate::api::http::problem::Problem;
use crate::model::ClaimId;

pub const LEASE: HeaderName = HeaderName::from_static("larder-lease");

pub fn presented(request: &Request) -> Result<Option<ClaimId>, Problem> {
    let parse = |text: &http::HeaderValue| text.to_str().ok()?.parse().ok();
    let malformed = || {
        Problem::bad_request("`Larder-Lease` is not a lease; send the header as it was received")
    };
    request.headers().get(LEASE).map(|text| parse(text).ok_or_else(malformed)).transpose()
}
