//! Reading a request's body, up to a limit.

use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, EXPECT};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::{Body, Incoming};

use super::Request;
use crate::api::http::problem::Problem;
use crate::model::{Error, Limits};

/// A client that is still sending when the connection closes may never see the refusal.
const TIME_TO_DRAIN: Duration = Duration::from_secs(2);

pub async fn value(request: Request, limits: &Limits) -> Result<Bytes, Problem> {
    let limit = limits.max_value_size;
    in_time(read(request, limit, Error::ValueTooLarge { limit }), limits).await
}

pub async fn batch(request: Request, limits: &Limits) -> Result<Bytes, Problem> {
    let limit = limits.max_batch_size;
    in_time(read(request, limit, Error::BatchTooLarge { limit }), limits).await
}

async fn in_time(
    reading: impl Future<Output = Result<Bytes, Problem>>,
    limits: &Limits,
) -> Result<Bytes, Problem> {
    tokio::time::timeout(limits.request_timeout, reading).await.map_err(|_| {
        let detail =
            "the body took longer than `limits.request_timeout` to arrive; send less, or raise it";
        Problem::new(http::StatusCode::REQUEST_TIMEOUT, detail)
    })?
}

async fn read(request: Request, limit: usize, too_large: Error) -> Result<Bytes, Problem> {
    if request.headers().get(CONTENT_ENCODING).is_some_and(|encoding| encoding != "identity") {
        let detail = "a body is stored as it is sent; send it without `Content-Encoding`";
        return Err(Problem::new(http::StatusCode::UNSUPPORTED_MEDIA_TYPE, detail));
    }
    let (head, mut body) = request.into_parts();
    let is_declared_too_large = body.size_hint().lower() > limit as u64;
    if !is_declared_too_large {
        match Limited::new(&mut body, limit).collect().await {
            Ok(body) => return Ok(body.to_bytes()),
            Err(error) if error.is::<LengthLimitError>() => {}
            Err(error) => return Err(Problem::bad_request(format!("the body broke off: {error}"))),
        }
    }
    let awaits_permission = is_declared_too_large && head.headers.contains_key(EXPECT);
    if !awaits_permission {
        tokio::spawn(tokio::time::timeout(TIME_TO_DRAIN, drain(body)));
    }
    Err(too_large.into())
}

async fn drain(mut body: Incoming) {
    while let Some(Ok(_)) = body.frame().await {}
}
