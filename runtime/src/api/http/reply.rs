//! Successful responses.

use std::convert::Infallible;

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderValue, StatusCode};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, BodyStream, Either, Full, StreamBody};
use hyper::body::Frame;
use serde::Serialize;
use serde_json::json;

use super::service::Service;
use crate::model::Stored;

/// A response whose body is whole, or a stream.
pub type Response = http::Response<Either<Full<Bytes>, UnsyncBoxBody<Bytes, Infallible>>>;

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

/// Ends a stream before the first chunk that the check refuses, as when its token has been withdrawn.
pub fn while_allowed<C: Fn() -> bool + Send + 'static>(
    response: Response,
    check: impl FnOnce() -> C,
) -> Response {
    response.map(|body| {
        let Either::Right(stream) = body else { return body };
        let is_allowed = check();
        let frames = BodyStream::new(stream).take_while(move |_| std::future::ready(is_allowed()));
        Either::Right(StreamBody::new(frames).boxed_unsync())
    })
}

pub fn empty(status: StatusCode) -> Response {
    let mut response = of_bytes(Bytes::new());
    *response.status_mut() = status;
    response
}

pub fn of_bytes(body: Bytes) -> Response {
    Response::new(Either::Left(body.into()))
}
