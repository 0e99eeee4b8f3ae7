//! Finds a request's route, checks that the caller may use it, and calls its handler.

use std::collections::BTreeSet;
use std::future::ready;
use std::sync::Arc;

use futures_util::TryFutureExt;
use futures_util::future::Either;
use http::{Method, StatusCode};

use super::handlers::entry;
use super::problem::{Problem, Reply};
use super::reply::Response;
use super::request::{Request, access, options, token};
use super::route::{Call, Needs, Route};
use super::routes::ROUTES;
use super::service::Service;
use crate::engine::TraceContext;
use crate::model::text::excerpt;
use crate::model::{Grant, Rights};

static NO_GRANT: Grant = Grant { rights: Rights::Read, caches: Some(BTreeSet::new()) };

/// A memory hit is answered on the spot, with no future to allocate.
pub fn answer<'a>(
    service: &'a Arc<Service>,
    mut request: Request,
) -> impl Future<Output = Response> + 'a {
    if let Some(hit) = entry::hit(&service.engine, &mut request) {
        return Either::Left(ready(hit));
    }
    let traced =
        TraceContext::scope(TraceContext::of(request.headers()), dispatch(service, request));
    Either::Right(Box::pin(traced.unwrap_or_else(Problem::into_response)))
}

async fn dispatch(service: &Service, request: Request) -> Reply {
    let (engine, uri) = (&*service.engine, request.uri().clone());
    let (route, name) = find(request.method(), uri.path())?;
    let admitted = access::grant(&engine.config().security, request.headers());
    let is_admitted = admitted.is_ok();
    let grant =
        if route.needs == Needs::Nothing { admitted.unwrap_or(&NO_GRANT) } else { admitted? };
    route.needs.check(grant, name)?;
    // Even a read opens the transaction that it names.
    if request.headers().contains_key(options::TRANSACTION) {
        grant.check_for_any(Rights::Write)?;
    }
    if is_admitted && request.headers().contains_key(token::TOKEN) {
        engine.catch_up(&token::presented(&request)?).await?;
    }
    (route.handler)(Call { service, engine, grant, routes: &ROUTES, name, request }).await
}

/// The route, and what stands for the placeholder in its path.
fn find<'a>(method: &Method, path: &'a str) -> Result<(&'static Route, &'a str), Problem> {
    let wanted = if method == Method::HEAD { &Method::GET } else { method };
    let on_path = || ROUTES.iter().filter_map(|route| Some((route, route.fit(path)?)));
    if let Some(found) = on_path().find(|(route, _)| route.method == *wanted) {
        return Ok(found);
    }
    let allowed = on_path().map(|(route, _)| {
        if route.method == Method::GET { "GET, HEAD" } else { route.method.as_str() }
    });
    Err(match Vec::from_iter(allowed).join(", ") {
        allowed if allowed.is_empty() => Problem::new(
            StatusCode::NOT_FOUND,
            format!("there is no route `{}`; `GET /openapi.json` lists them", excerpt(path)),
        ),
        allowed => Problem::wrong_method(&allowed),
    })
}
