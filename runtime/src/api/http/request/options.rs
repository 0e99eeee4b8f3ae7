//! The headers that say how a change is to be made.

use http::{HeaderName, StatusCode};

use super::{Request, token};
use crate::api::http::problem::Problem;
use crate::api::http::reply::Response;
use crate::engine::{Cache, Committed, Engine, WriteOptions};
use crate::model::Key;

pub const TRANSACTION: HeaderName = HeaderName::from_static("larder-transaction");
const KEEP_DEPENDENTS: HeaderName = HeaderName::from_static("larder-keep-dependents");

pub fn of(request: &Request) -> Result<WriteOptions, Problem> {
    let keeps_dependents = match request
        .headers()
        .get(KEEP_DEPENDENTS)
        .map(|value| value.as_bytes().to_ascii_lowercase())
        .as_deref()
    {
        None | Some(b"false" | b"0") => false,
        Some(b"true" | b"1") => true,
        Some(_) => {
            return Err(Problem::bad_request("`Larder-Keep-Dependents` must be `true` or `false`"));
        }
    };
    let name = |value: &http::HeaderValue| {
        let name = str::from_utf8(value.as_bytes())
            .ok()
            .filter(|name| !name.is_empty())
            .map(str::to_owned);
        name.ok_or_else(|| Problem::bad_request("`Larder-Transaction` must be a name in UTF-8"))
    };
    Ok(WriteOptions {
        keeps_dependents,
        transaction: request.headers().get(TRANSACTION).map(name).transpose()?,
        ..WriteOptions::default()
    })
}

/// Refuses a read of what the request's own transaction has changed.
pub async fn guard(
    engine: &Engine,
    options: &WriteOptions,
    cache: &Cache,
    key: &Key,
) -> Result<(), Problem> {
    Ok(engine
        .transactions
        .guard_read(options, cache, (!key.is_list()).then_some(std::slice::from_ref(key)))
        .await?)
}

/// The response to a change.
pub fn acknowledge(committed: &Committed, mut response: Response) -> Response {
    if committed.is_pending {
        *response.status_mut() = StatusCode::ACCEPTED;
    }
    token::attach(&committed.position, response)
}
