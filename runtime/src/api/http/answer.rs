//! The response to a read.

use http::header::{AGE, CONTENT_TYPE, ETAG, IF_NONE_MATCH};
use http::{HeaderValue, StatusCode};

use super::headers::CACHE_STATUS;
use super::problem::Problem;
use super::reply::Response;
use super::request::{Request, conditions};
use super::{headers, reply};
use crate::engine::Cache;
use crate::model::{Answer, Directives, Error, Source, ValueKind};

const JSON: &str = "application/json";

pub fn media_type(cache: &Cache) -> &'static str {
    if cache.spec.value_kind == ValueKind::Bytes { "application/octet-stream" } else { JSON }
}

/// The response to a read of one entry.
pub fn of_entry(
    cache: &Cache,
    answer: Answer,
    directives: Directives,
    request: &mut Request,
) -> Response {
    of_type(media_type(cache), cache, answer, directives, request)
}

/// The response to a read of a list.
pub fn of_list(
    cache: &Cache,
    answer: Answer,
    directives: Directives,
    request: &mut Request,
) -> Response {
    of_type(JSON, cache, answer, directives, request)
}

/// Takes over the request's header map, which saves allocating one.
fn of_type(
    media_type: &'static str,
    cache: &Cache,
    answer: Answer,
    directives: Directives,
    request: &mut Request,
) -> Response {
    let Some(value) = answer.value else {
        return uncached_or_absent(cache, answer.source, directives).into_response();
    };
    if request.method().is_safe() {
        match conditions::of_read(request.headers()) {
            Ok(precondition) if precondition.holds_for(Some(&value)) => {}
            outcome => return outcome.err().unwrap_or_else(conditions::unmet).into_response(),
        }
    }
    let etag = headers::etag(value.borrowed());
    let is_known = headers::client_has(&etag, headers::lines(request.headers(), &IF_NONE_MATCH))
        && request.method().is_safe();
    let mut headers = std::mem::take(request.headers_mut());
    headers.clear();
    headers.insert(CACHE_STATUS, headers::cache_status_value(answer.source));
    headers.insert(AGE, answer.age.as_secs().into());
    headers.insert(ETAG, headers::of_ascii(&etag));
    let mut response = if is_known {
        reply::empty(StatusCode::NOT_MODIFIED)
    } else {
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
        reply::of_bytes(value.bytes)
    };
    *response.headers_mut() = headers;
    response
}

/// With its `Cache-Status`.
pub fn uncached_or_absent(cache: &Cache, source: Source, directives: Directives) -> Problem {
    no_value(cache, source, directives).with(CACHE_STATUS, headers::cache_status_value(source))
}

pub fn no_value(cache: &Cache, source: Source, directives: Directives) -> Problem {
    let name = &cache.spec.name;
    match source {
        Source::Uncached if directives.only_if_cached => Problem::new(
            StatusCode::GATEWAY_TIMEOUT,
            "it is not cached, and `only-if-cached` forbids a load",
        ),
        Source::Uncached => Problem::new(
            StatusCode::NOT_FOUND,
            format!(
                "it is not cached, and `{name}` has no origin that can load it; write it, take a lease, or set `caches.{name}.origin`"
            ),
        ),
        _ => Error::Absent { cache: name.clone() }.into(),
    }
}
