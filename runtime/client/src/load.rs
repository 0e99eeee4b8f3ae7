//! Reading through a loader of the caller's own.

use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};
use larder_sdk::{CallRules, Key, NamedParts};

use crate::batch::{self, Batch};
use crate::client::{encode, read};
use crate::item::Told;
use crate::lease::{Lease, no_cache};
use crate::{BoxError, Client, Error, wire};

/// While the service is down, one read in this long tries it. The others go straight to their loaders.
const PAUSE_WHILE_DOWN: Duration = Duration::from_secs(1);

enum ReadOutcome<V> {
    Answered(Option<V>),
    /// The reader is answered, and is asked to refresh the value.
    Behind(Option<V>, Lease),
    /// With no lease, the service is down.
    Load(Option<Lease>),
}

impl Client {
    /// Reads through `loader`, under the cache's policy. Of all the callers that miss a key at once,
    /// one runs its loader. If the service is down, each runs its own.
    ///
    /// A borrowing loader cannot outlive this call, so a load that the policy wants in the
    /// background is awaited here. [`get_or_spawn`](Self::get_or_spawn) does not wait for it.
    pub async fn get_or_load<K, F, E>(
        &self,
        key: &K,
        loader: impl FnOnce() -> F,
    ) -> Result<K::Value, Error>
    where
        K: Key,
        F: Future<Output = Result<K::Value, E>>,
        E: Into<BoxError>,
    {
        self.find_or_load(key, async || loader().await.map(Some))
            .await?
            .ok_or(Error::Absent(K::CACHE))
    }

    /// Like [`get_or_load`](Self::get_or_load), for a loader that may find no value.
    pub async fn find_or_load<K, F, E>(
        &self,
        key: &K,
        loader: impl FnOnce() -> F,
    ) -> Result<Option<K::Value>, Error>
    where
        K: Key,
        F: Future<Output = Result<Option<K::Value>, E>>,
        E: Into<BoxError>,
    {
        self.read_through(key, &CallRules::new(), loader).await
    }

    /// Like [`get_or_load`](Self::get_or_load), with rules of this call's own on top of the policy's.
    pub async fn get_or_load_with<K, F, E>(
        &self,
        key: &K,
        rules: &CallRules<'_, K::Value>,
        loader: impl FnOnce() -> F,
    ) -> Result<K::Value, Error>
    where
        K: Key,
        F: Future<Output = Result<K::Value, E>>,
        E: Into<BoxError>,
    {
        self.read_through(key, rules, async || loader().await.map(Some))
            .await?
            .ok_or(Error::Absent(K::CACHE))
    }

    /// Reads a batch. `loader` is called at most once, with the keys that need loading, and returns a value
    /// or none for each, in their order.
    pub async fn get_or_load_many<K, F, E>(
        &self,
        keys: &[K],
        loader: impl FnOnce(Vec<K>) -> F,
    ) -> Result<Vec<Option<K::Value>>, Error>
    where
        K: Key + Clone,
        F: Future<Output = Result<Vec<Option<K::Value>>, E>>,
        E: Into<BoxError>,
    {
        match self.unless_down(K::CACHE, Batch::begin(&self.transport, keys)).await? {
            Some(batch) => batch.finish(keys, loader).await,
            None => batch::load(keys.to_vec(), loader).await,
        }
    }

    /// Like [`get_or_load`](Self::get_or_load), for a loader that owns what it needs. Background
    /// loads and refreshes run as tasks of their own.
    pub async fn get_or_spawn<K, F, E>(
        &self,
        key: &K,
        loader: impl FnOnce() -> F + Send + 'static,
    ) -> Result<K::Value, Error>
    where
        K: Key<Value: Send>,
        F: Future<Output = Result<K::Value, E>> + Send + 'static,
        E: Into<BoxError> + 'static,
    {
        let parts = key.named_parts();
        let path = wire::path(K::CACHE, "entry", &parts);
        let run = move |lease| async move {
            load::<K, E>(lease, &path, async move { loader().await.map(Some) }, &CallRules::new())
                .await
        };
        let value = match self.begin::<K>(&parts, &CallRules::new(), &mut None).await? {
            ReadOutcome::Answered(value) => value,
            ReadOutcome::Load(lease) => run(lease).await?,
            ReadOutcome::Behind(value, lease) => {
                tokio::spawn(run(Some(lease)));
                value
            }
        };
        value.ok_or(Error::Absent(K::CACHE))
    }

    async fn read_through<K, F, E>(
        &self,
        key: &K,
        rules: &CallRules<'_, K::Value>,
        loader: impl FnOnce() -> F,
    ) -> Result<Option<K::Value>, Error>
    where
        K: Key,
        F: Future<Output = Result<Option<K::Value>, E>>,
        E: Into<BoxError>,
    {
        let (parts, mut outdated) = (key.named_parts(), None);
        let path = || wire::path(K::CACHE, "entry", &parts);
        let found = match self.begin::<K>(&parts, rules, &mut outdated).await? {
            ReadOutcome::Answered(value) => Ok(value),
            ReadOutcome::Load(lease) => load::<K, E>(lease, &path(), loader(), rules).await,
            ReadOutcome::Behind(value, lease) => {
                Ok(load::<K, E>(Some(lease), &path(), loader(), rules).await.unwrap_or(value))
            }
        };
        found
            .or_else(|error| outdated.or_else(|| rules.fallback_for(&error)).map(Some).ok_or(error))
    }

    /// A cached value that the call's rules want loaded again is left in `outdated`. One that is not of the
    /// caller's type, as after a change to that type, is loaded again too.
    async fn begin<K: Key>(
        &self,
        key: &NamedParts,
        rules: &CallRules<'_, K::Value>,
        outdated: &mut Option<K::Value>,
    ) -> Result<ReadOutcome<K::Value>, Error> {
        let asking = async {
            match self.ask::<K>(key, HeaderMap::new()).await {
                Ok((ReadOutcome::Answered(Some(value)), Some(age)))
                    if rules.refreshes(&value, age) =>
                {
                    *outdated = Some(value)
                }
                Err(Error::BadValue(_)) => {}
                begun => return begun,
            }
            self.ask::<K>(key, no_cache()).await
        };
        Ok(self
            .unless_down(K::CACHE, asking)
            .await?
            .map_or(ReadOutcome::Load(None), |(begun, _)| begun))
    }

    async fn unless_down<T>(
        &self,
        cache: &str,
        asking: impl Future<Output = Result<T, Error>>,
    ) -> Result<Option<T>, Error> {
        if !self.is_worth_trying() {
            return Ok(None);
        }
        let answer = asking.await;
        *self.next_try.lock() = matches!(answer, Err(Error::Unreachable { .. }))
            .then(|| Instant::now() + PAUSE_WHILE_DOWN);
        match answer {
            Err(error) if error.is_outage() => {
                tracing::warn!(cache, "loading without the cache: {error}");
                Ok(None)
            }
            answer => answer.map(Some),
        }
    }

    fn is_worth_trying(&self) -> bool {
        let (mut next_try, now) = (self.next_try.lock(), Instant::now());
        let is_due = next_try.is_none_or(|time| now >= time);
        if let Some(time) = next_try.as_mut().filter(|_| is_due) {
            *time = now + PAUSE_WHILE_DOWN;
        }
        is_due
    }

    /// With the age of a hit, in whole seconds.
    async fn ask<K: Key>(
        &self,
        key: &NamedParts,
        headers: HeaderMap,
    ) -> Result<(ReadOutcome<K::Value>, Option<Duration>), Error> {
        let path = wire::path(K::CACHE, "lease", key);
        let response = self.transport.send(Method::POST, &path, headers, Bytes::new()).await?;
        let lease = Lease::of(&response, &self.transport, path, Bytes::new());
        if response.status() == StatusCode::CREATED {
            return Ok((ReadOutcome::Load(lease), None));
        }
        let (age, value) = (wire::age_of_hit(&response), read::<K>(response)?);
        Ok(match lease {
            Some(lease) => (ReadOutcome::Behind(value, lease), age),
            None => (ReadOutcome::Answered(value), age),
        })
    }
}

/// `path` is the entry's.
async fn load<K: Key, E: Into<BoxError>>(
    lease: Option<Lease>,
    path: &str,
    loading: impl Future<Output = Result<Option<K::Value>, E>>,
    rules: &CallRules<'_, K::Value>,
) -> Result<Option<K::Value>, Error> {
    let loading = async { loading.await.map_err(|error| Error::Load(error.into())) };
    let Some(lease) = lease else { return loading.await };
    let value = match lease.hold_during(loading).await {
        Ok(value) => value,
        Err(failure) => {
            let stand_in =
                lease.give_up().await.ok().filter(|reply| reply.status() != StatusCode::NO_CONTENT);
            return stand_in.and_then(|reply| read::<K>(reply).ok()).ok_or(failure);
        }
    };
    let is_wanted = value.as_ref().is_none_or(|value| rules.stores(value));
    let filled = match value.as_ref().map(encode::<K>).transpose() {
        Ok(Some(bytes)) => lease.fill(Method::PUT, path, bytes, is_wanted).await,
        Ok(None) => lease.fill(Method::DELETE, path, Bytes::new(), is_wanted).await,
        Err(error) => Err(error),
    };
    match filled {
        // The policy may have put another value in its place.
        Ok(reply) => Ok(Told::parse::<Told>(reply.body())?.value::<K>()?.or(value)),
        // The loader has answered, so its caller gets the value even if the cache cannot hold it.
        Err(error) => {
            tracing::warn!(cache = K::CACHE, "a loaded value was not stored: {error}");
            Ok(value)
        }
    }
}
