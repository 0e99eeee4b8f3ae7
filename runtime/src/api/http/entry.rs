//! `/v1/caches/NAME/entry`: read, write and remove one key.

use std::sync::Arc;

use http::StatusCode;

use super::problem::Problem;
use super::{Reply, Request, Response, body, headers, lease, query, reply, token};
use crate::engine::{Cache, Engine};
use crate::model::{Directives, Key};

pub struct Read {
    cache: Arc<Cache>,
    key: Key,
    directives: Directives,
}

impl Read {
    pub fn parse(engine: &Engine, name: &str, request: &Request) -> Result<Self, Problem> {
        let (cache, key) = query::locate(engine, name, request.uri())?;
        Ok(Self { cache, key, directives: headers::directives(request.headers()) })
    }

    pub fn hit(&self, request: &mut Request) -> Option<Response> {
        let answer = self.cache.hit(&self.key, self.directives)?;
        Some(reply::answer(&self.cache, answer, self.directives, request))
    }

    pub async fn through(self, request: &mut Request) -> Reply {
        let answer = self.cache.read(&self.key, self.directives).await?;
        Ok(reply::answer(&self.cache, answer, self.directives, request))
    }
}

pub async fn put(engine: &Engine, name: &str, request: Request) -> Reply {
    let (uri, lease) = (request.uri().clone(), lease::presented(&request));
    // The body first: a slow upload must not pin a version of the policy.
    let bytes = body::value(request, engine.limits()).await?;
    let (cache, key) = query::locate(engine, name, &uri)?;
    if let Some(lease) = lease? {
        return Ok(reply::json(&reply::stored(cache.fill(lease, &key, Some(bytes)).await?)));
    }
    let (stored, position) = engine.write_one(&cache, key, bytes).await?;
    Ok(token::attach(&position, reply::json(&reply::stored(stored))))
}

/// With a lease, this says that the holder found no such value.
pub async fn delete(engine: &Engine, name: &str, request: Request) -> Reply {
    let (cache, key) = query::locate(engine, name, request.uri())?;
    if let Some(lease) = lease::presented(&request)? {
        return Ok(reply::json(&reply::stored(cache.fill(lease, &key, None).await?)));
    }
    let position = engine.remove(&cache, vec![key]).await?;
    Ok(token::attach(&position, reply::empty(StatusCode::NO_CONTENT)))
}
