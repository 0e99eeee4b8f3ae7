//! An origin that is read with GET.

use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_ENCODING, USER_AGENT};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};

use crate::model::text::{listed, with_causes};
use crate::model::{CacheSpec, Error, Key, LoadError, UrlTemplate, ValueKind};

pub type HttpClient = Client<HttpsConnector<HttpConnector>, Full<Bytes>>;

/// Trusts the system's roots, or those that `SSL_CERT_FILE` or `SSL_CERT_DIR` name.
pub fn client() -> Result<HttpClient, String> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, but builds much faster than aws-lc"
    )]
    let provider = rustls::crypto::ring::default_provider();
    let tls = rustls::ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .map_err(|error| format!("cannot set up TLS: {error}"))?
        .with_root_certificates(roots)
        .with_no_client_auth();
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    let connector =
        HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1();
    Ok(Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(Duration::from_secs(30))
        .build(connector.wrap_connector(tcp)))
}

pub struct HttpOrigin {
    client: HttpClient,
    url: UrlTemplate,
    headers: HeaderMap,
    cache: Arc<CacheSpec>,
    max_value_size: usize,
}

impl HttpOrigin {
    pub fn new(
        client: HttpClient,
        url: &UrlTemplate,
        cache: &Arc<CacheSpec>,
        max_value_size: usize,
    ) -> Result<Self, String> {
        let names = || cache.parts.iter().map(|part| &part.name);
        if let Some(unknown) = url.placeholders().find(|&name| names().all(|known| known != name)) {
            return Err(format!(
                "its origin's URL has `{{{unknown}}}`, but its key parts are: {}",
                listed(names())
            ));
        }
        let accept = if cache.value_kind == ValueKind::Bytes { "*/*" } else { "application/json" };
        let mut headers = HeaderMap::new();
        headers.insert(ACCEPT, HeaderValue::from_static(accept));
        headers.insert(
            USER_AGENT,
            HeaderValue::from_static(concat!("larder/", env!("CARGO_PKG_VERSION"))),
        );
        if let Some(credentials) = url.credentials() {
            let basic =
                HeaderValue::try_from(format!("Basic {}", BASE64_STANDARD.encode(credentials)));
            headers.insert(AUTHORIZATION, basic.map_err(|error| error.to_string())?);
        }
        Ok(Self { client, url: url.clone(), headers, cache: cache.clone(), max_value_size })
    }

    pub fn server(&self) -> &str {
        self.url.server()
    }

    pub async fn read(&self, key: &Key) -> Result<Option<Bytes>, LoadError> {
        let response = self.get(key).await?;
        let status = response.status();
        let encoding = response.headers().get(CONTENT_ENCODING);
        if status.is_success() && encoding.is_some_and(|encoding| encoding != "identity") {
            return Err(self.failure("sent a compressed body, which was not asked for"));
        }
        // Read whatever the status, so that the connection can be used again.
        let body = Limited::new(response.into_body(), self.max_value_size).collect().await;
        match (status, body) {
            (StatusCode::NOT_FOUND | StatusCode::GONE, _) => Ok(None),
            (status, _) if !status.is_success() || status == StatusCode::PARTIAL_CONTENT => {
                Err(self.failure(format!("answered {status}")))
            }
            (_, Ok(body)) => Ok(Some(body.to_bytes())),
            (_, Err(error)) if error.is::<LengthLimitError>() => {
                Err(LoadError::failed(Error::ValueTooLarge { limit: self.max_value_size }))
            }
            (_, Err(error)) => {
                Err(self.failure(format!("broke off its reply: {}", with_causes(&*error))))
            }
        }
    }

    async fn get(&self, key: &Key) -> Result<Response<Incoming>, LoadError> {
        let parts = key.decode(self.cache.parts.len());
        let url = self.url.render(|name| {
            let index = self.cache.parts.iter().position(|part| part.name == name)?;
            parts.get(index)?.as_deref()
        });
        let mut request = Request::get(url).body(Full::default()).map_err(LoadError::failed)?;
        request.headers_mut().clone_from(&self.headers);
        let response = match self.client.request(request.clone()).await {
            // An origin may close a pooled connection just as it is reused. A GET is safe to repeat.
            Err(error) if !error.is_connect() => self.client.request(request).await,
            response => response,
        };
        response
            .map_err(|error| self.failure(format!("cannot be reached: {}", with_causes(&error))))
    }

    fn failure(&self, what: impl std::fmt::Display) -> LoadError {
        LoadError::failed(format!("the origin {} {what}", self.server()))
    }
}
