//! The right to load one key. If it is dropped, the service is told, and a waiting reader takes over.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response};
use larder_sdk::NamedParts;
use tokio::runtime::Handle;

use crate::transport::Transport;
use crate::{Error, wire};

const LEASE: HeaderName = HeaderName::from_static("larder-lease");
const RENEWALS_PER_TERM: u32 = 3;

pub struct Lease {
    grant: Grant,
    term: Duration,
    is_ended: bool,
}

#[derive(Clone)]
struct Grant {
    transport: Transport,
    cache: &'static str,
    key: NamedParts,
    id: HeaderValue,
}

impl Grant {
    async fn send(
        &self,
        method: Method,
        action: &str,
        body: Bytes,
    ) -> Result<Response<Bytes>, Error> {
        let headers = HeaderMap::from_iter([(LEASE, self.id.clone())]);
        self.transport.send(method, &wire::path(self.cache, action, &self.key), headers, body).await
    }
}

impl Lease {
    pub fn of(
        response: &Response<Bytes>,
        transport: &Transport,
        cache: &'static str,
        key: &NamedParts,
    ) -> Option<Self> {
        let id = response.headers().get(LEASE)?.clone();
        let term = Duration::from_millis(
            response.headers().get("larder-lease-ms")?.to_str().ok()?.parse().ok()?,
        );
        Some(Self {
            grant: Grant { transport: transport.clone(), cache, key: key.clone(), id },
            term,
            is_ended: false,
        })
    }

    /// Renews the lease for as long as the loader runs.
    pub async fn hold_during<T>(&self, loading: impl Future<Output = T>) -> T {
        tokio::select! {
            loaded = loading => loaded,
            never = self.keep_renewing() => match never {},
        }
    }

    async fn keep_renewing(&self) -> Infallible {
        loop {
            tokio::time::sleep(self.term / RENEWALS_PER_TERM).await;
            _ = self.grant.send(Method::POST, "lease", Bytes::new()).await;
        }
    }

    /// With no bytes, it says that there is no such value.
    pub async fn fill(mut self, bytes: Option<Bytes>) -> Result<(), Error> {
        let method = if bytes.is_some() { Method::PUT } else { Method::DELETE };
        wire::success(self.grant.send(method, "entry", bytes.unwrap_or_default()).await?)?;
        self.is_ended = true;
        Ok(())
    }

    /// The reply has a stale or fallback value, if there is one.
    pub async fn give_up(mut self) -> Result<Response<Bytes>, Error> {
        self.is_ended = true;
        self.grant.send(Method::DELETE, "lease", Bytes::new()).await
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let (false, Ok(runtime)) = (self.is_ended, Handle::try_current()) {
            let grant = self.grant.clone();
            runtime.spawn(async move { grant.send(Method::DELETE, "lease", Bytes::new()).await });
        }
    }
}
