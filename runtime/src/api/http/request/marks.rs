//! A Larder in front of this one sends keys that have been through their hooks, and says so in a header.

use http::HeaderMap;

use super::Request;
use crate::engine::STORED_KEYS;
use crate::model::STORED;

/// The layout under which the request's keys are stored ones.
pub fn of(headers: &HeaderMap) -> Option<&str> {
    let mark = headers.get(STORED_KEYS)?.to_str().ok()?;
    mark.bytes().all(|byte| byte.is_ascii_alphanumeric()).then_some(mark)
}

/// Marks the key in the request's query, as a caller can itself.
pub fn move_to_query(request: &mut Request) {
    let marked = of(request.headers()).and_then(|mark| {
        let query = request.uri().query().filter(|query| !query.is_empty())?;
        format!("{}?{query}&{STORED}={mark}", request.uri().path()).parse().ok()
    });
    if let Some(uri) = marked {
        *request.uri_mut() = uri;
    }
}
