//! The right to load one key, or a batch. If it is dropped, the service is told, and a waiting reader takes over.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response};
use tokio::runtime::Handle;

use crate::transport::Transport;
use crate::{Error, wire};

const LEASE: HeaderName = HeaderName::from_static("larder-lease");
const STORE: HeaderName = HeaderName::from_static("larder-store");
const RENEWALS_PER_TERM: u32 = 3;

pub struct Lease {
    grant: Grant,
    term: Duration,
    is_ended: bool,
}

#[derive(Clone)]
struct Grant {
    transport: Transport,
    /// Where it is renewed and given up, and with what body.
    path: String,
    keys: Bytes,
    id: HeaderValue,
}

impl Grant {
    async fn send(&self, method: Method) -> Result<Response<Bytes>, Error> {
        let headers = HeaderMap::from_iter([(LEASE, self.id.clone())]);
        self.transport.send(method, &self.path, headers, self.keys.clone()).await
    }
}

impl Lease {
    pub fn of(
        response: &Response<Bytes>,
        transport: &Transport,
        path: String,
        keys: Bytes,
    ) -> Option<Self> {
        let id = response.headers().get(LEASE)?.clone();
        let term = Duration::from_millis(
            response.headers().get("larder-lease-ms")?.to_str().ok()?.parse().ok()?,
        );
        Some(Self {
            grant: Grant { transport: transport.clone(), path, keys, id },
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
            _ = self.grant.send(Method::POST).await;
        }
    }

    /// Sends what was loaded. An unwanted value reaches the waiting readers, and is not stored.
    pub async fn fill(
        mut self,
        method: Method,
        path: &str,
        body: Bytes,
        is_wanted: bool,
    ) -> Result<Response<Bytes>, Error> {
        let mut headers = HeaderMap::from_iter([(LEASE, self.grant.id.clone())]);
        headers.extend((!is_wanted).then_some((STORE, HeaderValue::from_static("false"))));
        let response =
            wire::success(self.grant.transport.send(method, path, headers, body).await?)?;
        self.is_ended = true;
        Ok(response)
    }

    /// The reply has a stale or fallback value, if there is one.
    pub async fn give_up(mut self) -> Result<Response<Bytes>, Error> {
        self.is_ended = true;
        self.grant.send(Method::DELETE).await
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let (false, Ok(runtime)) = (self.is_ended, Handle::try_current()) {
            let grant = self.grant.clone();
            runtime.spawn(async move { grant.send(Method::DELETE).await });
        }
    }
}

/// Asks for a lease whatever is cached.
pub fn no_cache() -> HeaderMap {
    HeaderMap::from_iter([(
        http::header::CACHE_CONTROL,
        http::HeaderValue::from_static("no-cache"),
    )])
}
