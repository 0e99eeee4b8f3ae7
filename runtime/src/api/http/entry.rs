//! `/v1/caches/NAME/entry`: read, write and remove one key.

use std::sync::Arc;

use http::StatusCode;

use super::problem::Problem;
use super::query::Subject;
use super::{Reply, Request, Response, body, headers, lease, manner, query, reply};
use crate::engine::{Cache, Engine};
use crate::model::Directives;

pub struct Read {
    cache: Arc<Cache>,
    subject: Subject,
    directives: Directives,
}

impl Read {
    pub fn parse(engine: &Engine, name: &str, request: &Request) -> Result<Self, Problem> {
        let cache = engine.cache(name)?;
        let subject = match query::alias(&cache, request.uri())? {
            Some(alias) => Subject::Alias(Box::new(alias)),
            None => Subject::Key(query::key(&cache, request.uri())?),
        };
        Ok(Self { cache, subject, directives: headers::directives(request.headers()) })
    }

    pub fn hit(&self, request: &mut Request) -> Option<Response> {
        let Subject::Key(key) = &self.subject else { return None };
        let answer = self.cache.hit(key, self.directives)?;
        Some(reply::answer(&self.cache, answer, self.directives, request))
    }

    pub async fn through(self, engine: &Engine, request: &mut Request) -> Reply {
        let manner = manner::of(request)?;
        let answer = match &self.subject {
            Subject::Key(key) => {
                manner::guard(engine, &manner, &self.cache, key).await?;
                self.cache.read(key, self.directives).await?
            }
            Subject::Alias(alias) => {
                engine.guard_read(&manner, &self.cache, None).await?;
                self.cache.read_by(alias, self.directives).await?.1
            }
        };
        Ok(reply::answer(&self.cache, answer, self.directives, request))
    }
}

pub async fn put(engine: &Engine, name: &str, request: Request) -> Reply {
    let (uri, lease, manner) =
        (request.uri().clone(), lease::presented(&request), manner::of(&request));
    // The body first: a slow upload must not pin a version of the policy.
    let bytes = body::value(request, engine.limits()).await?;
    let (cache, manner) = (engine.cache(name)?, manner?);
    let key = query::key(&cache, &uri)?;
    if let Some(lease) = lease? {
        manner::guard(engine, &manner, &cache, &key).await?;
        return Ok(reply::json(&reply::stored(cache.fill(lease, &key, Some(bytes)).await?)));
    }
    let committed = engine.change(&cache, vec![(key, Some(bytes))], &manner).await?;
    Ok(manner::acknowledge(&committed, reply::json(&reply::stored(committed.outcome()))))
}

/// With a lease, this says that the holder found no such value.
pub async fn delete(engine: &Engine, name: &str, request: Request) -> Reply {
    let (cache, manner) = (engine.cache(name)?, manner::of(&request)?);
    let key = query::key(&cache, request.uri())?;
    if let Some(lease) = lease::presented(&request)? {
        manner::guard(engine, &manner, &cache, &key).await?;
        return Ok(reply::json(&reply::stored(cache.fill(lease, &key, None).await?)));
    }
    let committed = engine.change(&cache, vec![(key, None)], &manner).await?;
    Ok(manner::acknowledge(&committed, reply::empty(StatusCode::NO_CONTENT)))
}
