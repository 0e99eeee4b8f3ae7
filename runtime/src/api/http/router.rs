//! Which handler answers a request.

use std::future::ready;
use std::sync::Arc;

use futures_util::TryFutureExt;
use futures_util::future::Either;
use http::{Method, StatusCode};

use super::problem::Problem;
use super::server::Service;
use super::{
    Reply, Request, Response, batch, changes, durability, entry, inspect, invalidate, lease, list,
    manner, query, token,
};
use crate::model::text::excerpt;

const CACHES: &str = "/v1/caches/";

/// A memory hit is answered on the spot, with no future to allocate.
pub fn answer(
    service: &Arc<Service>,
    mut request: Request,
) -> impl Future<Output = Response> + use<> {
    let has_token = request.headers().contains_key(token::TOKEN);
    let read = match cache_route(request.uri().path()) {
        Some((name, "entry")) if matches!(*request.method(), Method::GET | Method::HEAD) => {
            Some(entry::Read::parse(&service.engine, name, &request))
        }
        _ => None,
    };
    let is_plain = !has_token && !request.headers().contains_key(manner::TRANSACTION);
    if let Some(Ok(read)) = read.as_ref().filter(|_| is_plain)
        && let Some(hit) = read.hit(&mut request)
    {
        return Either::Left(ready(hit));
    }
    let service = service.clone();
    let reply = async move {
        if has_token {
            service.engine.catch_up(&token::presented(&request)?).await?;
        }
        match read {
            Some(read) => read?.through(&service.engine, &mut request).await,
            None => Box::pin(dispatch(&service, request)).await,
        }
    };
    Either::Right(Box::pin(reply.unwrap_or_else(Problem::into_response)))
}

/// The cache's name, and what follows it.
fn cache_route(path: &str) -> Option<(&str, &str)> {
    let rest = path.strip_prefix(CACHES).filter(|rest| !rest.is_empty())?;
    let (name, action) = rest.split_once('/').unwrap_or((rest, ""));
    Some((name, action.trim_end_matches('/')))
}

async fn dispatch(service: &Service, request: Request) -> Reply {
    let engine = &service.engine;
    let uri = request.uri().clone();
    let method =
        if request.method() == Method::HEAD { Method::GET } else { request.method().clone() };
    if let Some(path) = uri.path().strip_prefix("/v1/transactions/") {
        return if method == Method::POST {
            manner::end(engine, path).await
        } else {
            Err(Problem::wrong_method("POST"))
        };
    }
    let Some((name, action)) = cache_route(uri.path()) else {
        return match (uri.path().trim_end_matches('/'), method) {
            ("/v1/invalidate", Method::POST) => invalidate::post(engine, request).await,
            ("/v1/caches", Method::GET) => Ok(inspect::caches(engine)),
            ("/v1/policies", Method::GET) => Ok(inspect::policies(engine)),
            ("/v1/changes", Method::GET) => changes::get(service, &request),
            ("/healthz", Method::GET) => Ok(inspect::health()),
            ("/readyz", Method::GET) => Ok(inspect::readiness(engine).await),
            ("", Method::GET) => Ok(inspect::index()),
            ("/v1/invalidate", _) => Err(Problem::wrong_method("POST")),
            ("/v1/caches" | "/v1/policies" | "/v1/changes" | "/healthz" | "/readyz" | "", _) => {
                Err(Problem::wrong_method("GET, HEAD"))
            }
            (path, _) => Err(no_route(path, "`GET /` lists the routes")),
        };
    };
    match (action, method) {
        ("entry", Method::PUT) => entry::put(engine, name, request).await,
        ("entry", Method::DELETE) => entry::delete(engine, name, request).await,
        ("lease", Method::POST) => lease::post(engine, name, query::key, request).await,
        ("lease", Method::DELETE) => lease::delete(engine, name, query::key, request).await,
        ("all", Method::GET) => list::get(engine, name, list::Form::Values, request).await,
        ("all", Method::PUT) => list::put(engine, name, request).await,
        ("all", Method::DELETE) => list::delete(engine, name, request).await,
        ("all/lease", Method::POST) => lease::post(engine, name, query::list, request).await,
        ("all/lease", Method::DELETE) => lease::delete(engine, name, query::list, request).await,
        ("items", Method::GET) => list::get(engine, name, list::Form::Items, request).await,
        ("changes", Method::POST) => batch::post_changes(engine, name, request).await,
        ("get-many", Method::POST) => batch::get(engine, name, request).await,
        ("set-many", Method::POST) => batch::set(engine, name, request).await,
        ("remove-many", Method::POST) => batch::remove(engine, name, request).await,
        ("keys", Method::GET) => inspect::keys(engine, name, request).await,
        ("unflushed", Method::GET) => durability::unflushed(engine, name).await,
        ("unflushed/retry", Method::POST) => durability::resolve(engine, name, true, request).await,
        ("unflushed/drop", Method::POST) => durability::resolve(engine, name, false, request).await,
        ("flush", Method::POST) => durability::flush(engine, name).await,
        ("snapshots", Method::GET) => durability::snapshots(engine, name).await,
        ("snapshots", Method::POST) => durability::save(engine, name).await,
        ("snapshots/restore", Method::POST) => durability::restore(engine, name).await,
        ("", Method::GET) => inspect::cache(engine, name),
        ("entry" | "all", _) => Err(Problem::wrong_method("GET, HEAD, PUT, DELETE")),
        ("lease" | "all/lease", _) => Err(Problem::wrong_method("POST, DELETE")),
        (
            "get-many" | "set-many" | "remove-many" | "changes" | "unflushed/retry"
            | "unflushed/drop" | "flush" | "snapshots/restore",
            _,
        ) => Err(Problem::wrong_method("POST")),
        ("snapshots", _) => Err(Problem::wrong_method("GET, HEAD, POST")),
        ("items" | "keys" | "unflushed" | "", _) => Err(Problem::wrong_method("GET, HEAD")),
        _ => Err(no_route(uri.path(), "a cache has `entry`, `all` and more, which `GET /` lists")),
    }
}

fn no_route(path: &str, hint: &str) -> Problem {
    Problem::new(StatusCode::NOT_FOUND, format!("there is no route `{}`; {hint}", excerpt(path)))
}
