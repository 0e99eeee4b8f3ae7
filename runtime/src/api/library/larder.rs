//! The library's handle, and its reads and writes by key.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use larder_sdk::codec::Codec;
use larder_sdk::{CallRules, Target};
use tokio::net::TcpListener;

use super::Builder;
use super::loading::{self, run_loader};
use super::values::{bad_value, decode, encode, present};
use crate::api::port::Port;
use crate::api::{http, resp};
use crate::engine::{Cache, Engine, ReadOutcome, WriteOptions, given};
use crate::model::{BoxError, Directives, Error, Key, NotStored, StartError};

/// A running cache engine. Clones share it, and it stops when the last is dropped.
#[derive(Clone)]
pub struct Larder {
    pub(crate) engine: Arc<Engine>,
    pub(super) options: WriteOptions,
    /// Whether its transaction has changes, and so must be there at the commit.
    pub(super) has_changes: Arc<AtomicBool>,
    pub(super) profile: Option<Arc<str>>,
}

impl Larder {
    /// Begins to set one up.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Reads through the cache's configured origin. None if the value is absent, or if it is not
    /// cached and there is no origin.
    pub async fn get<K: larder_sdk::Key>(&self, key: &K) -> Result<Option<K::Value>, Error> {
        let (cache, key) = self.locate_for_reading(key).await?;
        decode::<K>(cache.reader.read(&key, Directives::default()).await?)
    }

    /// What is cached, without loading.
    pub async fn peek<K: larder_sdk::Key>(&self, key: &K) -> Result<Option<K::Value>, Error> {
        let (cache, key) = self.locate_for_reading(key).await?;
        decode::<K>(
            cache
                .reader
                .read(&key, Directives { only_if_cached: true, ..Directives::default() })
                .await?,
        )
    }

    /// Reads through `loader`, under the cache's policy and settings.
    ///
    /// A borrowing loader cannot outlive this call, so a load that the policy wants in the
    /// background is awaited here. [`get_or_spawn`](Self::get_or_spawn) does not wait for it.
    pub async fn get_or_load<K, F, E>(
        &self,
        key: &K,
        loader: impl FnOnce() -> F,
    ) -> Result<K::Value, Error>
    where
        K: larder_sdk::Key,
        F: Future<Output = Result<K::Value, E>>,
        E: Into<BoxError>,
    {
        present::<K>(self.find_or_load(key, async || loader().await.map(Some)).await?)
    }

    /// Like [`get_or_load`](Self::get_or_load), for a loader that may find no value.
    pub async fn find_or_load<K, F, E>(
        &self,
        key: &K,
        loader: impl FnOnce() -> F,
    ) -> Result<Option<K::Value>, Error>
    where
        K: larder_sdk::Key,
        F: Future<Output = Result<Option<K::Value>, E>>,
        E: Into<BoxError>,
    {
        loading::read_through::<K, _, _>(
            self.locate_for_reading(key).await?,
            &CallRules::new(),
            loader,
        )
        .await
    }

    /// Like [`get_or_load`](Self::get_or_load), with rules of this call's own on top of the policy's.
    pub async fn get_or_load_with<K, F, E>(
        &self,
        key: &K,
        rules: &CallRules<'_, K::Value>,
        loader: impl FnOnce() -> F,
    ) -> Result<K::Value, Error>
    where
        K: larder_sdk::Key,
        F: Future<Output = Result<K::Value, E>>,
        E: Into<BoxError>,
    {
        let loader = async || loader().await.map(Some);
        present::<K>(
            loading::read_through::<K, _, _>(self.locate_for_reading(key).await?, rules, loader)
                .await?,
        )
    }

    /// Reads a batch. `loader` is called at most once, with the keys that need loading, and returns a value
    /// or none for each, in their order.
    pub async fn get_or_load_many<K, F, E>(
        &self,
        keys: &[K],
        loader: impl FnOnce(Vec<K>) -> F,
    ) -> Result<Vec<Option<K::Value>>, Error>
    where
        K: larder_sdk::Key + Clone,
        F: Future<Output = Result<Vec<Option<K::Value>>, E>>,
        E: Into<BoxError>,
    {
        let cache = self.cache_to_read::<K>()?;
        let stored = keys
            .iter()
            .map(|key| cache.key(given(&key.named_parts())))
            .collect::<Result<Vec<_>, _>>()?;
        self.engine.transactions.guard_read(&self.options, &cache, Some(&stored)).await?;
        loading::read_many_through(&cache, keys, &stored, loader).await
    }

    /// A handle whose reads use this profile of each cache's policy.
    #[must_use]
    pub fn with_profile(&self, name: &str) -> Self {
        Self { profile: Some(name.into()), ..self.clone() }
    }

    /// Like [`get_or_load`](Self::get_or_load), for a loader that owns what it needs. Background
    /// loads and refreshes run as tasks of their own.
    pub async fn get_or_spawn<K, F, E>(
        &self,
        key: &K,
        loader: impl FnOnce() -> F + Send + 'static,
    ) -> Result<K::Value, Error>
    where
        K: larder_sdk::Key<Value: Send>,
        F: Future<Output = Result<K::Value, E>> + Send + 'static,
        E: Into<BoxError> + 'static,
    {
        let load = move |permit| async move {
            run_loader::<K, E>(permit, async move { loader().await.map(Some) }, &CallRules::new())
                .await
        };
        let (cache, key) = self.locate_for_reading(key).await?;
        present::<K>(match loading::begin::<K>(&cache, &key, &CallRules::new()).await?.0 {
            ReadOutcome::Answered(value) => Ok(value),
            ReadOutcome::Load(permit) => load(permit).await,
            ReadOutcome::Behind(value, pending) => {
                pending.run_behind(load);
                Ok(value)
            }
        }?)
    }

    /// Writes to the cache and, if the cache writes through, first to its origin. The inner error says
    /// why the value was kept out of the cache; an older one is gone either way.
    pub async fn set<K: larder_sdk::Key>(
        &self,
        key: &K,
        value: &K::Value,
    ) -> Result<Result<(), NotStored>, Error> {
        let (cache, key) = self.locate(key)?;
        let changes = vec![(key, Some(encode::<K>(value)?))];
        let committed = self.engine.changes.write(&cache, changes, &self.options).await?;
        self.note_change();
        Ok(committed.outcome())
    }

    /// Invalidates a key, a partition, a whole cache or a tag.
    pub async fn invalidate(&self, target: impl Into<Target>) -> Result<(), Error> {
        self.invalidate_many(&[target.into()]).await
    }

    /// Invalidates several targets. If any is bad, none is invalidated.
    pub async fn invalidate_many(&self, targets: &[Target]) -> Result<(), Error> {
        self.engine.changes.invalidate(targets, &self.options).await.map(|_| self.note_change())
    }

    pub(super) fn note_change(&self) {
        if self.options.transaction.is_some() {
            self.has_changes.store(true, Relaxed);
        }
    }

    /// Returns once the policies folder and the config file, as they are now, have been acted on.
    /// Changes are also noticed without it.
    pub async fn reload(&self) {
        self.engine.reload().await;
    }

    /// Flushes unflushed writes and saves snapshots. Call it before the program ends.
    pub async fn wind_down(&self) {
        self.engine.wind_down().await;
    }

    /// Serves the HTTP API until `stop` completes and the requests under way have been answered.
    /// It refuses a listener beyond loopback unless `[security]` in the config file allows it.
    pub async fn serve_http(
        &self,
        listener: TcpListener,
        stop: impl Future<Output = ()>,
    ) -> Result<(), StartError> {
        http::serve(self.engine.clone(), Port::new(&self.engine, listener)?, stop).await;
        Ok(())
    }

    /// Like [`serve_http`](Self::serve_http), for the Redis protocol.
    pub async fn serve_resp(
        &self,
        listener: TcpListener,
        stop: impl Future<Output = ()>,
    ) -> Result<(), StartError> {
        resp::serve(self.engine.clone(), Port::new(&self.engine, listener)?, stop).await;
        Ok(())
    }

    pub(super) fn cache_of<K: larder_sdk::Key>(&self) -> Result<Arc<Cache>, Error> {
        let cache = self.engine.cache(K::CACHE)?;
        if K::Codec::kind() != cache.spec.value_kind {
            let why = format!(
                "the loaded policy holds {} values; rebuild it from this key type",
                cache.spec.value_kind_name()
            );
            return Err(bad_value::<K>(why));
        }
        Ok(cache)
    }

    /// Under this handle's profile.
    pub(super) fn cache_to_read<K: larder_sdk::Key>(&self) -> Result<Arc<Cache>, Error> {
        let cache = self.cache_of::<K>()?;
        self.profile.as_ref().map_or(Ok(cache.clone()), |name| cache.profile(name))
    }

    pub(super) fn locate<K: larder_sdk::Key>(&self, key: &K) -> Result<(Arc<Cache>, Key), Error> {
        let cache = self.cache_of::<K>()?;
        let key = cache.key(given(&key.named_parts()))?;
        Ok((cache, key))
    }

    pub(super) async fn locate_for_reading<K: larder_sdk::Key>(
        &self,
        key: &K,
    ) -> Result<(Arc<Cache>, Key), Error> {
        let cache = self.cache_to_read::<K>()?;
        let key = cache.key(given(&key.named_parts()))?;
        self.engine
            .transactions
            .guard_read(&self.options, &cache, Some(std::slice::from_ref(&key)))
            .await?;
        Ok((cache, key))
    }
}

impl fmt::Debug for Larder {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter
            .debug_struct("Larder")
            .field("policies", &self.engine.config().policies)
            .finish_non_exhaustive()
    }
}
