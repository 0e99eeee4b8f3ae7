//! An origin that is read with GET, and written with PUT and DELETE on the same URL.

mod client;
mod encoding;
mod status;

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::header::{IF_MODIFIED_SINCE, IF_NONE_MATCH};
use http::{HeaderMap, Method, StatusCode};

pub use client::{HttpClient, Server};

use super::contract::Outcome;
use super::{Fault, Fetched, Origin, OriginError, Writer};
use crate::model::text::listed;
use crate::model::{
    CacheSpec, Facts, Headers, HttpSpec, Key, Limits, Loaded, UrlTemplate, VALIDATORS, ValueKind,
};

const MAX_CONCURRENT_WRITES: usize = 16;

pub struct HttpOrigin {
    server: Server,
    url: UrlTemplate,
    cache: Arc<CacheSpec>,
    limits: Arc<Limits>,
}

impl HttpOrigin {
    pub fn new(
        client: HttpClient,
        spec: &HttpSpec,
        cache: &Arc<CacheSpec>,
        limits: Arc<Limits>,
    ) -> Result<Self, String> {
        let url = &spec.url;
        let names = || cache.parts.iter().map(|part| &part.name);
        if let Some(unknown) = url.placeholders().find(|&name| names().all(|known| known != name)) {
            return Err(format!(
                "its origin's URL has `{{{unknown}}}`, but its key parts are: {}",
                listed(names())
            ));
        }
        Ok(Self {
            server: client.server(spec, cache)?,
            url: url.clone(),
            cache: cache.clone(),
            limits,
        })
    }

    fn url_of(&self, key: &Key) -> Option<String> {
        let parts = key.decode(self.cache.parts.len());
        self.url.render(|name| {
            parts.get(self.cache.parts.iter().position(|part| part.name == name)?)?.as_deref()
        })
    }
}

#[async_trait]
impl Origin for HttpOrigin {
    fn describe(&self) -> String {
        self.server.name.clone()
    }

    async fn read(&self, key: &Key) -> Outcome<Option<Bytes>> {
        match self.fetch(key, None).await? {
            Fetched::Whole(loaded) => Ok(loaded.bytes),
            Fetched::Unchanged(_) => {
                Err(self.server.error(Fault::Failed, "answered 304 Not Modified"))
            }
        }
    }

    async fn fetch(&self, key: &Key, stored: Option<&Headers>) -> Outcome<Fetched> {
        let Some(url) = self.url_of(key) else { return Ok(Fetched::Whole(None.into())) };
        let conditions = [IF_NONE_MATCH, IF_MODIFIED_SINCE].into_iter().zip(VALIDATORS);
        let conditions = conditions.filter_map(|(condition, validator)| {
            Some((condition, stored?.get(validator)?.parse().ok()?))
        });
        let response = self
            .server
            .send_with(Method::GET, &url, None, HeaderMap::from_iter(conditions))
            .await?;
        let (status, lines) = (response.status(), response.headers().iter());
        let headers = Headers::for_cache(
            &self.cache,
            lines.map(|(name, value)| (name.as_str(), value.as_bytes())),
        );
        let facts = Facts { status: Some(status.as_u16()), headers, took: None };
        let bytes = match status {
            StatusCode::NOT_MODIFIED if stored.is_some() => return Ok(Fetched::Unchanged(facts)),
            // No bytes are a value only among bytes.
            StatusCode::NO_CONTENT => (self.cache.value_kind == ValueKind::Bytes).then(Bytes::new),
            _ => self.server.body_of(response, self.limits.max_value_size).await?,
        };
        Ok(Fetched::Whole(Loaded { facts, ..bytes.into() }))
    }

    fn writer(&self) -> Option<&dyn Writer> {
        Some(self)
    }
}

#[async_trait]
impl Writer for HttpOrigin {
    async fn write(&self, changes: &[(Key, Option<Bytes>)]) -> Outcome<Vec<Option<Bytes>>> {
        Ok(as_written(self.write_through(changes).await?, changes))
    }

    async fn write_through(
        &self,
        changes: &[(Key, Option<Bytes>)],
    ) -> Outcome<Vec<Option<Loaded>>> {
        let urls = changes.iter().map(|(key, _)| self.url_of(key)).collect::<Option<_>>();
        let urls = urls.ok_or_else(|| {
            Fault::Invalid.because("its key would make a segment of the origin's path empty, `.` or `..`; use another key")
        })?;
        write_each(self, &self.server, changes, urls, self.limits.max_value_size).await
    }
}

/// An origin that has only accepted a change is taken to make it as it was sent.
pub fn as_written(
    held: Vec<Option<Loaded>>,
    changes: &[(Key, Option<Bytes>)],
) -> Vec<Option<Bytes>> {
    held.into_iter()
        .zip(changes)
        .map(|(held, (_, sent))| held.map_or_else(|| sent.clone(), |held| held.bytes))
        .collect()
}

/// A reply to a PUT need not be the value, so what the origin stored is read back.
pub async fn write_each(
    origin: &dyn Origin,
    server: &Server,
    changes: &[(Key, Option<Bytes>)],
    urls: Vec<String>,
    limit: usize,
) -> Outcome<Vec<Option<Loaded>>> {
    let uncertain = |error: OriginError| Fault::Uncertain.because(error.to_string());
    let write = async |key, bytes: Option<Bytes>, url: String| {
        let is_put = bytes.is_some();
        if server.change(&url, bytes, limit).await? == StatusCode::ACCEPTED {
            return Ok(None);
        }
        match if is_put {
            origin.fetch(&key, None).await.map_err(uncertain)?
        } else {
            Fetched::Whole(None.into())
        } {
            Fetched::Whole(loaded) => Ok(Some(loaded)),
            Fetched::Unchanged(_) => Ok(None),
        }
    };
    // A failure starts no more writes. It waits for those under way, which must not land after its invalidation.
    let has_failed = AtomicBool::new(false);
    let writes = Vec::from_iter(changes.iter().cloned().zip(urls));
    let outcomes: Vec<_> = stream::iter(writes)
        .take_while(|_| ready(!has_failed.load(Relaxed)))
        .map(|((key, bytes), url)| write(key, bytes, url))
        .buffered(MAX_CONCURRENT_WRITES)
        .inspect(|outcome| _ = has_failed.fetch_or(outcome.is_err(), Relaxed))
        .collect()
        .await;
    let written: Outcome<_> = outcomes.into_iter().collect();
    // Some of a batch may have been written.
    written.map_err(|error| if changes.len() > 1 { uncertain(error) } else { error })
}
