//! Which handler answers a request.

use std::future::ready;
use std::sync::Arc;

use futures_util::future::Either;
use http::{Method, StatusCode};

use super::problem::Problem;
use super::{Reply, Request, Response, batch, entry, inspect, invalidate, lease};
use crate::engine::Engine;
use crate::model::text::excerpt;

const CACHES: &str = "/v1/caches/";

/// A memory hit is answered on the spot, with no future to allocate.
pub fn answer(
    engine: &Arc<Engine>,
    mut request: Request,
) -> impl Future<Output = Response> + use<> {
    let read = match cache_route(request.uri().path()) {
        Some((name, "entry")) if matches!(*request.method(), Method::GET | Method::HEAD) => {
            Some(entry::Read::parse(engine, name, &request))
        }
        _ => None,
    };
    if let Some(Ok(read)) = &read
        && let Some(hit) = read.hit(&mut request)
    {
        return Either::Left(ready(hit));
    }
    let engine = engine.clone();
    Either::Right(Box::pin(async move {
        let reply = match read {
            Some(read) => async { read?.through(&mut request).await }.await,
            None => dispatch(&engine, request).await,
        };
        reply.unwrap_or_else(Problem::into_response)
    }))
}

/// The cache's name, and what follows it.
fn cache_route(path: &str) -> Option<(&str, &str)> {
    let rest = path.strip_prefix(CACHES).filter(|rest| !rest.is_empty())?;
    let (name, action) = rest.split_once('/').unwrap_or((rest, ""));
    Some((name, action.trim_end_matches('/')))
}

async fn dispatch(engine: &Arc<Engine>, request: Request) -> Reply {
    let uri = request.uri().clone();
    let method =
        if request.method() == Method::HEAD { Method::GET } else { request.method().clone() };
    let Some((name, action)) = cache_route(uri.path()) else {
        return match (uri.path().trim_end_matches('/'), method) {
            ("/v1/invalidate", Method::POST) => invalidate::post(engine, request).await,
            ("/v1/caches", Method::GET) => Ok(inspect::caches(engine)),
            ("/v1/policies", Method::GET) => Ok(inspect::policies(engine)),
            ("/healthz" | "/readyz", Method::GET) => Ok(inspect::health()),
            ("", Method::GET) => Ok(inspect::index()),
            ("/v1/invalidate", _) => Err(Problem::wrong_method("POST")),
            ("/v1/caches" | "/v1/policies" | "/healthz" | "/readyz" | "", _) => {
                Err(Problem::wrong_method("GET, HEAD"))
            }
            (path, _) => Err(no_route(path, "`GET /` lists the routes")),
        };
    };
    match (action, method) {
        ("entry", Method::PUT) => entry::put(engine, name, request).await,
        ("entry", Method::DELETE) => entry::delete(engine, name, request).await,
        ("lease", Method::POST) => lease::post(engine, name, request).await,
        ("lease", Method::DELETE) => lease::delete(engine, name, request).await,
        ("get-many", Method::POST) => batch::get(engine, name, request).await,
        ("set-many", Method::POST) => batch::set(engine, name, request).await,
        ("remove-many", Method::POST) => batch::remove(engine, name, request).await,
        ("keys", Method::GET) => inspect::keys(engine, name, request).await,
        ("", Method::GET) => inspect::cache(engine, name),
        ("entry", _) => Err(Problem::wrong_method("GET, HEAD, PUT, DELETE")),
        ("lease", _) => Err(Problem::wrong_method("POST, DELETE")),
        ("get-many" | "set-many" | "remove-many", _) => Err(Problem::wrong_method("POST")),
        ("keys" | "", _) => Err(Problem::wrong_method("GET, HEAD")),
        _ => Err(no_route(
            uri.path(),
            "a cache has `entry`, `lease`, `keys`, `get-many`, `set-many` and `remove-many`",
        )),
    }
}

fn no_route(path: &str, hint: &str) -> Problem {
    Problem::new(StatusCode::NOT_FOUND, format!("there is no route `{}`; {hint}", excerpt(path)))
}
