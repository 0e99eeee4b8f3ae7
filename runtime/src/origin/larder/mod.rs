//! Another Larder as the origin.

mod feed;

use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{Method, Response};
use larder_client::wire;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::contract::{Outcome, RowStream};
use super::http::{HttpClient, Server, as_written, write_each};
use super::{ChangeFeed, Collection, Fault, Filter, Origin, Row, Writer};
use crate::model::text::listed;
use crate::model::{CacheSpec, HttpSpec, Key, Limits, Loaded, given_json};

/// Says that the keys in a request have been through the hooks of this layout.
pub const STORED_KEYS: http::HeaderName = http::HeaderName::from_static("larder-stored-keys");

pub struct LarderOrigin {
    server: Server,
    /// What precedes `/v1`.
    base: String,
    /// The cache's name there.
    name: String,
    cache: Arc<CacheSpec>,
    limits: Arc<Limits>,
    /// As the cache there says of its own origin.
    keeps_other_columns: OnceLock<bool>,
}

/// One row of a batch or a list.
#[derive(Deserialize)]
struct Item {
    key: Map<String, Value>,
    status: Option<u16>,
    #[serde(default)]
    cache_status: String,
    #[serde(default, deserialize_with = "crate::model::present")]
    value: Option<Box<RawValue>>,
    value_base64: Option<String>,
}

impl LarderOrigin {
    pub fn new(
        client: HttpClient,
        spec: &HttpSpec,
        name: Option<&str>,
        cache: &Arc<CacheSpec>,
        limits: Arc<Limits>,
    ) -> Result<Self, String> {
        let mut server = client.server(spec, cache)?;
        server.is_larder = true;
        if cache.has_key_hooks() {
            // A node that runs the same hooks must not run them again.
            server
                .headers
                .extend(cache.layout().to_string().parse().map(|layout| (STORED_KEYS, layout)));
        }
        let base = spec.url.render(|_| None).unwrap_or_default().trim_end_matches('/').to_owned();
        let name = name.unwrap_or(&cache.name).to_owned();
        Ok(Self {
            server,
            base,
            name,
            cache: cache.clone(),
            limits,
            keeps_other_columns: OnceLock::new(),
        })
    }

    fn url(
        &self,
        action: &str,
        parameters: impl IntoIterator<Item = (String, Option<String>)>,
    ) -> String {
        self.base.clone() + &wire::path(&self.name, action, &parameters.into_iter().collect())
    }

    fn entry_url(&self, key: &Key) -> String {
        let parts = self.cache.parts.iter().zip(key.decode(self.cache.parts.len()));
        self.url("entry", parts.map(|(part, text)| (part.name.clone(), text.map(String::from))))
    }

    async fn ask<T: DeserializeOwned>(
        &self,
        method: Method,
        url: &str,
        body: Option<Value>,
    ) -> Outcome<Option<T>> {
        let response =
            self.server.send(method, url, body.map(|body| body.to_string().into())).await?;
        self.check_is_value(cache_status(&response).unwrap_or_default())?;
        let body =
            self.server.body_of(response, self.limits.max_batch_size.saturating_mul(2)).await?;
        let parsed = body.map(|body| serde_json::from_slice(&body)).transpose();
        parsed.map_err(|error| {
            self.server
                .error(Fault::Misconfigured, format!("does not answer as a Larder does: {error}"))
        })
    }

    async fn rows(&self, method: Method, url: &str, body: Option<Value>) -> Outcome<Vec<Row>> {
        let items: Vec<Item> =
            self.ask(method, url, body).await?.ok_or_else(|| self.failure("has no such list"))?;
        items
            .into_iter()
            .filter(|item| item.status != Some(404))
            .map(|item| self.row(item))
            .collect()
    }

    fn row(&self, item: Item) -> Outcome<Row> {
        self.check_is_value(&item.cache_status)?;
        let bytes =
            self.cache.bytes_of_item(item.value.as_deref(), item.value_base64.as_deref()).ok();
        let key = self
            .cache
            .bind_key(given_json(&item.key), &self.limits)
            .ok()
            .map(|parts| Key::encode(&parts));
        key.zip(bytes)
            .map(|(key, bytes)| Row { key, bytes })
            .ok_or_else(|| self.failure("could not load a key"))
    }

    /// Stored here, a fallback or stand-in would outlive the failure that it stood in for.
    fn check_is_value(&self, cache_status: &str) -> Outcome<()> {
        let stands_in =
            cache_status.ends_with("detail=fallback") || cache_status.ends_with("detail=stand-in");
        if stands_in { Err(self.failure("has only a stand-in for the value")) } else { Ok(()) }
    }

    fn failure(&self, what: &str) -> super::OriginError {
        self.server.error(Fault::Failed, what)
    }
}

fn cache_status<B>(response: &Response<B>) -> Option<&str> {
    response.headers().get("cache-status")?.to_str().ok()
}

#[async_trait]
impl Origin for LarderOrigin {
    fn describe(&self) -> String {
        format!("larder {}, cache {}", self.server.name, self.name)
    }

    async fn check(&self) -> Outcome<()> {
        let wrong = |what| self.server.error(Fault::Misconfigured, what);
        let there: Option<Value> = self.ask(Method::GET, &self.url("", []), None).await?;
        let there = there
            .ok_or_else(|| wrong(format!("has no cache `{}`; name it with `cache`", self.name)))?;
        let parts: Vec<_> = there["parts"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|part| part["name"].as_str())
            .collect();
        if !self.cache.parts.iter().map(|part| &part.name).eq(&parts) {
            return Err(wrong(format!(
                "has other key parts for `{}`: {}",
                self.name,
                listed(parts)
            )));
        }
        _ = self.keeps_other_columns.set(there["keeps_other_columns"] == true);
        Ok(())
    }

    async fn read(&self, key: &Key) -> Outcome<Option<Bytes>> {
        let response = self.server.send(Method::GET, &self.entry_url(key), None).await?;
        let status = cache_status(&response).map(str::to_owned);
        let body = self.server.body_of(response, self.limits.max_value_size).await?;
        self.check_is_value(&status.ok_or_else(|| self.failure("has no such cache"))?)?;
        Ok(body)
    }

    fn collection(&self) -> Option<&dyn Collection> {
        Some(self)
    }

    fn writer(&self) -> Option<&dyn Writer> {
        Some(self)
    }

    fn feed(&self) -> Option<&dyn ChangeFeed> {
        Some(self)
    }
}

impl Collection for LarderOrigin {
    fn read_many<'a>(&'a self, keys: &'a [Key]) -> RowStream<'a> {
        let keys = keys.iter().map(|key| self.cache.key_as_json(key)).collect();
        stream::once(
            async move { self.rows(Method::POST, &self.url("get-many", []), Some(keys)).await },
        )
        .boxed()
    }

    fn select(&self, filter: Filter) -> RowStream<'_> {
        stream::once(async move {
            self.rows(Method::GET, &self.url("items", filter.conditions(&self.cache)), None).await
        })
        .boxed()
    }
}

#[async_trait]
impl Writer for LarderOrigin {
    async fn write(&self, changes: &[(Key, Option<Bytes>)]) -> Outcome<Vec<Option<Bytes>>> {
        Ok(as_written(self.write_through(changes).await?, changes))
    }

    async fn write_through(
        &self,
        changes: &[(Key, Option<Bytes>)],
    ) -> Outcome<Vec<Option<Loaded>>> {
        let mut stored = Vec::new();
        // A deletion and the write after it must not be sent at once.
        for changes in Vec::from_iter(changes.chunk_by(|(one, _), (next, _)| one != next)) {
            let urls = changes.iter().map(|(key, _)| self.entry_url(key)).collect();
            match write_each(self, &self.server, changes, urls, self.limits.max_value_size).await {
                Ok(written) => stored.extend(written),
                Err(error) if stored.is_empty() => return Err(error),
                Err(error) => return Err(Fault::Uncertain.because(error.to_string())),
            }
        }
        Ok(stored)
    }

    fn keeps_other_columns(&self) -> Option<bool> {
        self.keeps_other_columns.get().copied()
    }

    async fn remove_partition(&self, partition: &Key) -> Outcome<()> {
        let conditions =
            Filter { partition: partition.clone(), index: None }.conditions(&self.cache);
        self.server
            .change(&self.url("all", conditions), None, self.limits.max_value_size)
            .await
            .map(drop)
    }
}
