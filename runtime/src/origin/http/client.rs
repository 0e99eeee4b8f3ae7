//! Pooled requests to one HTTP server.

use std::fmt::Display;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_ENCODING, CONTENT_TYPE, USER_AGENT};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};

use crate::model::text::with_causes;
use crate::model::{CacheSpec, Error, UrlTemplate, ValueKind};
use crate::origin::contract::Outcome;
use crate::origin::{Fault, OriginError, TraceContext, tls};

#[derive(Clone)]
pub struct HttpClient(Client<HttpsConnector<HttpConnector>, Full<Bytes>>);

pub struct Server {
    client: HttpClient,
    /// Scheme, host and port.
    pub name: String,
    headers: HeaderMap,
    media_type: HeaderValue,
}

impl HttpClient {
    pub fn new() -> Result<Self, String> {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        let connector =
            HttpsConnectorBuilder::new().with_tls_config(tls::config(tls::Trust::System)?);
        let mut builder = Client::builder(TokioExecutor::new());
        builder.pool_timer(TokioTimer::new()).pool_idle_timeout(Duration::from_secs(30));
        Ok(Self(builder.build(connector.https_or_http().enable_http1().wrap_connector(tcp))))
    }

    pub fn server(self, url: &UrlTemplate, cache: &CacheSpec) -> Result<Server, String> {
        let (accept, media_type) = match cache.value_kind {
            ValueKind::Bytes => ("*/*", "application/octet-stream"),
            _ => ("application/json", "application/json"),
        };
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
        Ok(Server {
            client: self,
            name: url.server().to_owned(),
            headers,
            media_type: HeaderValue::from_static(media_type),
        })
    }
}

impl Server {
    pub async fn send(
        &self,
        method: Method,
        url: &str,
        body: Option<Bytes>,
    ) -> Outcome<Response<Incoming>> {
        let mut request = Request::builder()
            .method(method)
            .uri(url)
            .body(Full::new(body.clone().unwrap_or_default()));
        let request = request
            .as_mut()
            .map_err(|error| self.error(Fault::Failed, format!("cannot be asked: {error}")))?;
        request.headers_mut().clone_from(&self.headers);
        TraceContext::add_current_to(request.headers_mut());
        request.headers_mut().extend(body.map(|_| (CONTENT_TYPE, self.media_type.clone())));
        let response = match self.client.0.request(request.clone()).await {
            // A server may close a pooled connection just as it is reused. A read is safe to repeat.
            Err(error) if !error.is_connect() && request.method() == Method::GET => {
                self.client.0.request(request.clone()).await
            }
            response => response,
        };
        response.map_err(|error| {
            let fault = if error.is_connect() { Fault::Failed } else { Fault::Uncertain };
            self.error(fault, format!("cannot be reached: {}", with_causes(&error)))
        })
    }

    /// The body of a success, or none if there is no such thing.
    pub async fn body_of(
        &self,
        response: Response<Incoming>,
        limit: usize,
    ) -> Outcome<Option<Bytes>> {
        let status = response.status();
        let encoding = response.headers().get(CONTENT_ENCODING);
        if status.is_success() && encoding.is_some_and(|encoding| encoding != "identity") {
            return Err(
                self.error(Fault::Uncertain, "sent a compressed body, which was not asked for")
            );
        }
        // Read whatever the status, so that the connection can be used again.
        let body = Limited::new(response.into_body(), limit).collect().await;
        let fault = match status.as_u16() {
            400 | 409 | 412..=415 | 422 => Fault::Rejected,
            401 | 403 => Fault::Misconfigured,
            300..500 => Fault::Failed,
            _ => Fault::Uncertain,
        };
        match (status, body) {
            (StatusCode::NOT_FOUND | StatusCode::GONE, _) => Ok(None),
            _ if !status.is_success() || status == StatusCode::PARTIAL_CONTENT => {
                Err(self.error(fault, format!("answered {status}")))
            }
            (_, Ok(body)) => Ok(Some(body.to_bytes())),
            (_, Err(error)) if error.is::<LengthLimitError>() => {
                Err(fault.because(Error::ValueTooLarge { limit }.to_string()))
            }
            (_, Err(error)) => {
                Err(self.error(fault, format!("broke off its reply: {}", with_causes(&*error))))
            }
        }
    }

    /// Puts or, with no bytes, deletes.
    pub async fn change(&self, url: &str, bytes: Option<Bytes>, limit: usize) -> Outcome<()> {
        let is_put = bytes.is_some();
        let response =
            self.send(if is_put { Method::PUT } else { Method::DELETE }, url, bytes).await?;
        match self.body_of(response, limit).await? {
            None if is_put => {
                Err(self.error(Fault::Rejected, "answered that there is no such resource"))
            }
            _ => Ok(()),
        }
    }

    pub fn error(&self, fault: Fault, what: impl Display) -> OriginError {
        fault.because(format!("the origin {} {what}", self.name))
    }
}
