//! The calls that need no loader.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderMap, Method, Response};
use larder_sdk::codec::Codec;
use larder_sdk::{Key, Target};
use parking_lot::Mutex;

use crate::transport::Transport;
use crate::{Error, wire};

/// A connection pool to one service. Clones share it.
#[derive(Clone)]
pub struct Client {
    pub(crate) transport: Transport,
    /// While the service is down, when a loading read next tries it.
    pub(crate) next_try: Arc<Mutex<Option<Instant>>>,
}

impl Client {
    /// It connects when it is first used. HTTPS trusts the system's roots, or `SSL_CERT_FILE`.
    pub fn new(url: &str) -> Result<Self, Error> {
        Ok(Self { transport: Transport::new(url)?, next_try: Arc::default() })
    }

    /// Sends this token with every request. Loading needs `write` rights.
    pub fn with_token(mut self, token: &str) -> Result<Self, Error> {
        self.transport.set_token(token).map(|()| self)
    }

    /// Reads with this profile of each cache's policy.
    pub fn with_profile(mut self, name: &str) -> Result<Self, Error> {
        let name = name
            .try_into()
            .map_err(|_| Error::Setup("a profile's name is one line of ASCII".to_owned()))?;
        self.transport.profile = Some(name);
        Ok(self)
    }

    /// How long to wait for the service. The default is 20 s, as a read may wait for another's load.
    #[must_use]
    pub fn with_timeout(mut self, timeout: Duration) -> Self {
        self.transport.timeout = timeout;
        self
    }

    /// Reads through the cache's configured origin. None if the value is absent, or if it is not
    /// cached and there is no origin.
    pub async fn get<K: Key>(&self, key: &K) -> Result<Option<K::Value>, Error> {
        read::<K>(self.on_entry(Method::GET, key, Bytes::new()).await?)
    }

    /// Writes to the cache and, as the cache is set to, to its origin. False if the policy keeps the
    /// value out of the cache; an older one is gone either way.
    pub async fn set<K: Key>(&self, key: &K, value: &K::Value) -> Result<bool, Error> {
        let response = wire::success(self.on_entry(Method::PUT, key, encode::<K>(value)?).await?)?;
        Ok(serde_json::from_slice::<serde_json::Value>(response.body())
            .is_ok_and(|reply| reply["stored"] == true))
    }

    /// Removes from the cache and, as the cache is set to, from its origin.
    pub async fn remove<K: Key>(&self, key: &K) -> Result<(), Error> {
        wire::success(self.on_entry(Method::DELETE, key, Bytes::new()).await?).map(drop)
    }

    /// Invalidates a key, a partition, a whole cache or a tag.
    pub async fn invalidate(&self, target: impl Into<Target>) -> Result<(), Error> {
        self.invalidate_many(&[target.into()]).await
    }

    /// Invalidates several targets. If any is bad, none is invalidated.
    pub async fn invalidate_many(&self, targets: &[Target]) -> Result<(), Error> {
        let sending = self.transport.send(
            Method::POST,
            "/v1/invalidate",
            HeaderMap::new(),
            wire::targets(targets)?,
        );
        wire::success(sending.await?).map(drop)
    }

    async fn on_entry<K: Key>(
        &self,
        method: Method,
        key: &K,
        body: Bytes,
    ) -> Result<Response<Bytes>, Error> {
        self.transport
            .send(
                method,
                &wire::path(K::CACHE, "entry", &key.named_parts()),
                HeaderMap::new(),
                body,
            )
            .await
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_struct("Client").field("url", &self.transport.url).finish_non_exhaustive()
    }
}

pub fn encode<K: Key>(value: &K::Value) -> Result<Bytes, Error> {
    K::Codec::encode(value).map(Bytes::from).map_err(Error::BadValue)
}

pub fn read<K: Key>(response: Response<Bytes>) -> Result<Option<K::Value>, Error> {
    if wire::is_absence(&response) {
        return Ok(None);
    }
    K::Codec::decode(wire::success(response)?.body()).map(Some).map_err(Error::BadValue)
}
