//! Errors, as `application/problem+json` (RFC 9457).

use http::header::{ALLOW, CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderName, HeaderValue, StatusCode};
use serde_json::json;

use super::reply::Response;
use super::{headers, reply};
use crate::model::{Error, Forbidden, LoadError};

/// What a handler returns.
pub type Reply = Result<Response, Problem>;

/// A refusal or failure, on its way to being a response.
pub struct Problem {
    pub status: StatusCode,
    pub detail: String,
    headers: Vec<(HeaderName, HeaderValue)>,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        Self { status, detail: detail.into(), headers: Vec::new() }
    }

    pub fn bad_request(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    pub fn wrong_method(allowed: &str) -> Self {
        Self::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route takes {allowed}"))
            .with(ALLOW, headers::of_ascii(allowed.as_bytes()))
    }

    pub fn with(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.headers.push((name, value));
        self
    }

    pub fn into_response(self) -> Response {
        let Self { status, detail, headers } = self;
        let mut response = reply::json(
            &json!({"status": status.as_u16(), "title": status.canonical_reason(), "detail": detail}),
        );
        *response.status_mut() = status;
        response
            .headers_mut()
            .insert(CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
        response.headers_mut().extend(headers);
        if status == StatusCode::SERVICE_UNAVAILABLE {
            response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let status = match &error {
            Error::UnknownCache { .. } | Error::Absent { .. } => StatusCode::NOT_FOUND,
            Error::BadKey { .. }
            | Error::BadValue { .. }
            | Error::BadRequest(_)
            | Error::KeyTooLong { .. } => StatusCode::BAD_REQUEST,
            Error::ValueTooLarge { .. }
            | Error::BatchTooLong { .. }
            | Error::BatchTooLarge { .. } => StatusCode::PAYLOAD_TOO_LARGE,
            Error::Hook(_) | Error::Snapshot(_) => StatusCode::INTERNAL_SERVER_ERROR,
            Error::Conflict(_) => StatusCode::CONFLICT,
            Error::Load(LoadError::Failed(_)) | Error::WriteFailed(_) => StatusCode::BAD_GATEWAY,
            Error::Load(LoadError::TimedOut(_)) => StatusCode::GATEWAY_TIMEOUT,
            Error::Load(LoadError::Overloaded(_) | LoadError::MasterUnavailable(_))
            | Error::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, error.to_string())
    }
}

impl From<Forbidden> for Problem {
    fn from(forbidden: Forbidden) -> Self {
        Self::new(StatusCode::FORBIDDEN, forbidden.to_string())
    }
}
