//! Successful responses.

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use http::header::{AGE, CACHE_CONTROL, CONTENT_TYPE, ETAG};
use http::{HeaderValue, StatusCode};
use http_body_util::{BodyExt, Either, StreamBody};
use hyper::body::Frame;
use serde::Serialize;
use serde_json::json;

use super::headers::{self, CACHE_STATUS};
use super::problem::Problem;
use super::server::Service;
use super::{Request, Response};
use crate::engine::Cache;
use crate::model::{Answer, Directives, Error, Source, Stored, ValueKind};

const JSON: HeaderValue = HeaderValue::from_static("application/json");
const BYTES: HeaderValue = HeaderValue::from_static("application/octet-stream");

/// The response to a read of one entry.
pub fn answer(
    cache: &Cache,
    answer: Answer,
    directives: Directives,
    request: &mut Request,
) -> Response {
    of_type(
        if cache.spec.value_kind == ValueKind::Bytes { BYTES } else { JSON },
        cache,
        answer,
        directives,
        request,
    )
}

/// The response to a read of a list.
pub fn json_answer(
    cache: &Cache,
    answer: Answer,
    directives: Directives,
    request: &mut Request,
) -> Response {
    of_type(JSON, cache, answer, directives, request)
}

/// Takes over the request's header map, which saves allocating one.
fn of_type(
    media_type: HeaderValue,
    cache: &Cache,
    answer: Answer,
    directives: Directives,
    request: &mut Request,
) -> Response {
    let status = headers::cache_status_value(answer.source);
    let Some(value) = answer.value else {
        return no_value(cache, answer.source, directives)
            .with(CACHE_STATUS, status)
            .into_response();
    };
    let etag = headers::etag(&value);
    let is_known = headers::client_has(&etag, request.headers()) && request.method().is_safe();
    let mut headers = std::mem::take(request.headers_mut());
    headers.clear();
    headers.insert(CACHE_STATUS, status);
    headers.insert(AGE, answer.age.as_secs().into());
    headers.insert(ETAG, etag);
    let mut response = if is_known {
        empty(StatusCode::NOT_MODIFIED)
    } else {
        headers.insert(CONTENT_TYPE, media_type);
        of_bytes(value.bytes)
    };
    *response.headers_mut() = headers;
    response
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

pub fn stored(stored: Stored) -> serde_json::Value {
    match stored {
        Ok(()) => json!({"stored": true}),
        Err(why) => json!({"stored": false, "reason": why.as_str()}),
    }
}

pub fn json(body: &impl Serialize) -> Response {
    let mut text = serde_json::to_vec(body).expect("replies have only text for keys");
    text.push(b'\n');
    self::text("application/json", text)
}

pub fn text(media_type: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = of_bytes(body.into());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    response
}

/// A response that goes on until the service stops, if it does not end before.
pub fn stream(
    media_type: &'static str,
    chunks: impl Stream<Item = String> + Send + 'static,
    service: &Service,
) -> Response {
    let frames = chunks
        .take_until(service.stopping.clone().cancelled_owned())
        .map(|text| Ok(Frame::data(Bytes::from(text))));
    let mut response = Response::new(Either::Right(StreamBody::new(frames).boxed_unsync()));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

pub fn empty(status: StatusCode) -> Response {
    let mut response = of_bytes(Bytes::new());
    *response.status_mut() = status;
    response
}

fn of_bytes(body: Bytes) -> Response {
    Response::new(Either::Left(body.into()))
}
