//! An origin that is read with GET, and written with PUT and DELETE on the same URL.

mod client;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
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

    fn url_of(&self, key: &Key) -> String {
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
        let response = self.server.send(Method::GET, &self.url_of(key), None).await?;
        self.server.body_of(response, self.limits.max_value_size).await
    }

    fn writer(&self) -> Option<&dyn Writer> {
        Some(self)
    }
}

#[async_trait]
impl Writer for HttpOrigin {
    async fn write(&self, changes: &[(Key, Option<Bytes>)]) -> Outcome<Vec<Option<Bytes>>> {
        write_each(self, &self.server, changes, |key| self.url_of(key), self.limits.max_value_size)
            .await
    }
}

/// A reply to a PUT need not be the value, so what the origin stored is read back.
pub async fn write_each(
    origin: &dyn Origin,
    server: &Server,
    changes: &[(Key, Option<Bytes>)],
    url_of: impl Fn(&Key) -> String + Sync,
    limit: usize,
) -> Outcome<Vec<Option<Bytes>>> {
    let uncertain = |error: OriginError| Fault::Uncertain.because(error.to_string());
    let write = async |(key, bytes): (Key, Option<Bytes>)| {
        let is_put = bytes.is_some();
        server.change(&url_of(&key), bytes, limit).await?;
        if is_put { origin.read(&key).await.map_err(uncertain) } else { Ok(None) }
    };
    let written = stream::iter(changes.to_vec())
        .map(write)
        .buffered(MAX_CONCURRENT_WRITES)
        .try_collect()
        .await;
    // Some of a batch may have been written.
    written.map_err(|error| if changes.len() > 1 { uncertain(error) } else { error })
}
