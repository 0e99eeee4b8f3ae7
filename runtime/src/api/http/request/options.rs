//! The headers that say how a change is to be made.

use http::{HeaderName, StatusCode};

use super::values::{flag, header};
use super::{Request, token};
use crate::api::http::problem::Problem;
use crate::api::http::reply::Response;
use crate::engine::{Cache, Committed, Engine, WriteOptions};
use crate::model::Key;

pub const TRANSACTION: HeaderName = HeaderName::from_static("larder-transaction");

pub fn of(request: &Request) -> Result<WriteOptions, Problem> {
    let keeps_dependents =
        header(request.headers(), "Larder-Keep-Dependents", flag)?.unwrap_or_default();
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
