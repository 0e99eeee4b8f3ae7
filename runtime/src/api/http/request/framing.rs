//! Requests whose body is not the whole value as it stands. Taken as one, it would be stored wrongly.

use http::StatusCode;
use http::header::{CONTENT_RANGE, TRANSFER_ENCODING};

use super::Request;
use crate::api::http::problem::Problem;

pub fn check(request: &Request) -> Result<(), Problem> {
    let headers = request.headers();
    if headers.contains_key(CONTENT_RANGE) {
        return Err(Problem::bad_request(
            "a value is written whole; send it with no `Content-Range`",
        ));
    }
    let mut codings = headers.get_all(TRANSFER_ENCODING).into_iter();
    if codings.any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"chunked")) {
        return Err(Problem::new(
            StatusCode::NOT_IMPLEMENTED,
            "the only `Transfer-Encoding` here is `chunked`",
        ));
    }
    Ok(())
}
