//! Reading through a loader of the caller's own.

use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::CACHE_CONTROL;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use larder_sdk::{Key, NamedParts};

use crate::client::{encode, read};
use crate::lease::Lease;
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
        match self.begin::<K>(key.named_parts()).await? {
            ReadOutcome::Answered(value) => Ok(value),
            ReadOutcome::Load(lease) => load::<K, E>(lease, loader()).await,
            ReadOutcome::Behind(value, lease) => {
                Ok(load::<K, E>(Some(lease), loader()).await.unwrap_or(value))
            }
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
        let run = move |lease| load::<K, E>(lease, async move { loader().await.map(Some) });
        let value = match self.begin::<K>(key.named_parts()).await? {
            ReadOutcome::Answered(value) => value,
            ReadOutcome::Load(lease) => run(lease).await?,
            ReadOutcome::Behind(value, lease) => {
                tokio::spawn(run(Some(lease)));
                value
            }
        };
        value.ok_or(Error::Absent(K::CACHE))
    }

    async fn begin<K: Key>(&self, key: NamedParts) -> Result<ReadOutcome<K::Value>, Error> {
        if !self.is_worth_trying() {
            return Ok(ReadOutcome::Load(None));
        }
        let turn = match self.ask::<K>(&key, HeaderMap::new()).await {
            // A cached value that is not of the caller's type, as after a change to that type, is reloaded.
            Err(Error::BadValue(_)) => {
                self.ask::<K>(
                    &key,
                    HeaderMap::from_iter([(CACHE_CONTROL, HeaderValue::from_static("no-cache"))]),
                )
                .await
            }
            turn => turn,
        };
        *self.next_try.lock() = matches!(turn, Err(Error::Unreachable { .. }))
            .then(|| Instant::now() + PAUSE_WHILE_DOWN);
        match turn {
            Err(error) if error.is_outage() => {
                tracing::warn!(cache = K::CACHE, "loading without the cache: {error}");
                Ok(ReadOutcome::Load(None))
            }
            turn => turn,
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

    async fn ask<K: Key>(
        &self,
        key: &NamedParts,
        headers: HeaderMap,
    ) -> Result<ReadOutcome<K::Value>, Error> {
        let response = self
            .transport
            .send(Method::POST, &wire::path(K::CACHE, "lease", key), headers, Bytes::new())
            .await?;
        let lease = Lease::of(&response, &self.transport, K::CACHE, key);
        if response.status() == StatusCode::CREATED {
            return Ok(ReadOutcome::Load(lease));
        }
        let value = read::<K>(response)?;
        Ok(match lease {
            Some(lease) => ReadOutcome::Behind(value, lease),
            None => ReadOutcome::Answered(value),
        })
    }
}

async fn load<K: Key, E: Into<BoxError>>(
    lease: Option<Lease>,
    loading: impl Future<Output = Result<Option<K::Value>, E>>,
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
    // The loader has answered, so its caller gets the value even if the cache cannot hold it.
    let stored = match value.as_ref().map(encode::<K>).transpose() {
        Ok(bytes) => lease.fill(bytes).await,
        Err(error) => Err(error),
    };
    if let Err(error) = stored {
        tracing::warn!(cache = K::CACHE, "a loaded value was not stored: {error}");
    }
    Ok(value)
}
