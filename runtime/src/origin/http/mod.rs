//! An origin that is read with GET, and written with PUT and DELETE on the same URL.

mod client;

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::Method;

pub use client::{HttpClient, Server};

use super::contract::Outcome;
use super::{Fault, Origin, OriginError, Writer};
use crate::model::text::listed;
use crate::model::{CacheSpec, Key, Limits, UrlTemplate};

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
        url: &UrlTemplate,
        cache: &Arc<CacheSpec>,
        limits: Arc<Limits>,
    ) -> Result<Self, String> {
        let names = || cache.parts.iter().map(|part| &part.name);
        if let Some(unknown) = url.placeholders().find(|&name| names().all(|known| known != name)) {
            return Err(format!(
                "its origin's URL has `{{{unknown}}}`, but its key parts are: {}",
                listed(names())
            ));
        }
        Ok(Self {
            server: client.server(url, cache)?,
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
        let Some(url) = self.url_of(key) else { return Ok(None) };
        let response = self.server.send(Method::GET, &url, None).await?;
        self.server.body_of(response, self.limits.max_value_size).await
    }

    fn writer(&self) -> Option<&dyn Writer> {
        Some(self)
    }
}

#[async_trait]
impl Writer for HttpOrigin {
    async fn write(&self, changes: &[(Key, Option<Bytes>)]) -> Outcome<Vec<Option<Bytes>>> {
        let urls = changes.iter().map(|(key, _)| self.url_of(key)).collect::<Option<_>>();
        let urls = urls.ok_or_else(|| {
            Fault::Invalid.because("its key would make a segment of the origin's path empty, `.` or `..`; use another key")
        })?;
        write_each(self, &self.server, changes, urls, self.limits.max_value_size).await
    }
}

/// A reply to a PUT need not be the value, so what the origin stored is read back.
pub async fn write_each(
    origin: &dyn Origin,
    server: &Server,
    changes: &[(Key, Option<Bytes>)],
    urls: Vec<String>,
    limit: usize,
) -> Outcome<Vec<Option<Bytes>>> {
    let uncertain = |error: OriginError| Fault::Uncertain.because(error.to_string());
    let write = async |key, bytes: Option<Bytes>, url: String| {
        let is_put = bytes.is_some();
        server.change(&url, bytes, limit).await?;
        if is_put { origin.read(&key).await.map_err(uncertain) } else { Ok(None) }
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
