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
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};

use super::{encoding, status};
use crate::model::text::with_causes;
use crate::model::{CacheSpec, Error, HttpSpec, ValueKind};
use crate::origin::contract::Outcome;
use crate::origin::{Fault, OriginError};
use crate::telemetry::TraceContext;
use crate::tls;

const MAX_REDIRECTS: usize = 5;

#[derive(Clone)]
pub struct HttpClient(Client<HttpsConnector<HttpConnector>, Full<Bytes>>);

pub struct Server {
    /// A Larder answers a change with 404 only if it lacks the cache.
    pub is_larder: bool,
    client: HttpClient,
    /// Scheme, host and port.
    pub name: String,
    pub headers: HeaderMap,
    media_type: HeaderValue,
}

impl HttpClient {
    pub fn new() -> Result<Self, String> {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        let connector =
            HttpsConnectorBuilder::new().with_tls_config(tls::client_config(tls::Trust::system())?);
        let mut builder = Client::builder(TokioExecutor::new());
        builder.pool_timer(TokioTimer::new()).pool_idle_timeout(Duration::from_secs(30));
        Ok(Self(builder.build(connector.https_or_http().enable_http1().wrap_connector(tcp))))
    }

    pub fn server(
        self,
        HttpSpec { url, headers: own }: &HttpSpec,
        cache: &CacheSpec,
    ) -> Result<Server, String> {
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
        headers.extend(own.clone());
        Ok(Server {
            is_larder: false,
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
        self.send_with(method, url, body, HeaderMap::new()).await
    }

    /// Follows a few redirects, on this server alone.
    pub async fn send_with(
        &self,
        method: Method,
        url: &str,
        body: Option<Bytes>,
        headers: HeaderMap,
    ) -> Outcome<Response<Incoming>> {
        let mut url = url.to_owned();
        for _ in 0..=MAX_REDIRECTS {
            let response = self.send_once(method.clone(), &url, body.clone(), &headers).await?;
            match status::redirect(&response, &method, &self.name, &url) {
                Some(next) => url = next,
                None => return Ok(response),
            }
        }
        Err(self.error(Fault::Failed, format!("redirects more than {MAX_REDIRECTS} times")))
    }

    async fn send_once(
        &self,
        method: Method,
        url: &str,
        body: Option<Bytes>,
        headers: &HeaderMap,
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
        request.headers_mut().extend(headers.clone());
        if body.is_some() {
            request.headers_mut().entry(CONTENT_TYPE).or_insert_with(|| self.media_type.clone());
        }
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

    /// The body of an answer that is the resource, or none if there is no such thing.
    pub async fn body_of(
        &self,
        response: Response<Incoming>,
        limit: usize,
    ) -> Outcome<Option<Bytes>> {
        let (head, body) = response.into_parts();
        // Read whatever the status, so that the connection can be used again.
        let body = Limited::new(body, limit).collect().await;
        let too_large = || Fault::Uncertain.because(Error::ValueTooLarge { limit }.to_string());
        let body = match (head.status.as_u16(), body) {
            (404 | 410, _) => return Ok(None),
            (200 | 203, Ok(body)) => body.to_bytes(),
            (200 | 203, Err(error)) if error.is::<LengthLimitError>() => return Err(too_large()),
            (200 | 203, Err(error)) => {
                return Err(self.error(
                    Fault::Uncertain,
                    format!("broke off its reply: {}", with_causes(&*error)),
                ));
            }
            _ => return Err(self.refusal(&head)),
        };
        let lines = head
            .headers
            .get_all(CONTENT_ENCODING)
            .into_iter()
            .map(|line| String::from_utf8_lossy(line.as_bytes()).to_lowercase());
        let codings = lines.flat_map(|line| {
            Vec::from_iter(line.split(',').map(|coding| coding.trim().to_owned()))
        });
        let codings =
            Vec::from_iter(codings.filter(|coding| !matches!(&**coding, "" | "identity")));
        if codings.is_empty() {
            return Ok(Some(body));
        }
        let unpacked =
            tokio::task::spawn_blocking(move || encoding::unpack(&codings, body, limit)).await;
        let broken = |error| {
            self.error(Fault::Uncertain, format!("sent a body that cannot be unpacked: {error}"))
        };
        unpacked
            .map_err(std::io::Error::from)
            .flatten()
            .map_err(broken)?
            .ok_or_else(too_large)
            .map(Some)
    }

    /// Puts or, with no bytes, deletes. Returns the status of its success.
    pub async fn change(
        &self,
        url: &str,
        bytes: Option<Bytes>,
        limit: usize,
    ) -> Outcome<StatusCode> {
        let is_put = bytes.is_some();
        let (head, body) = self
            .send(if is_put { Method::PUT } else { Method::DELETE }, url, bytes)
            .await?
            .into_parts();
        _ = Limited::new(body, limit).collect().await;
        match head.status.as_u16() {
            404 if self.is_larder => Err(self.error(Fault::Failed, "has no such cache")),
            404 | 410 if is_put => {
                Err(self.error(Fault::Rejected, "answered that there is no such resource"))
            }
            200..=205 | 303 | 404 | 410 => Ok(head.status),
            _ => Err(self.refusal(&head)),
        }
    }

    fn refusal(&self, head: &http::response::Parts) -> OriginError {
        let is_elsewhere =
            head.status.is_redirection() && head.headers.contains_key(http::header::LOCATION);
        let hint = if is_elsewhere {
            ", and a redirect to another server is not followed; put that one's URL in the config"
        } else {
            ""
        };
        let mut error =
            self.error(status::fault_of(head.status), format!("answered {}{hint}", head.status));
        error.retry_after = status::retry_after(&head.headers);
        error
    }

    pub fn error(&self, fault: Fault, what: impl Display) -> OriginError {
        fault.because(format!("the origin {} {what}", self.name))
    }
}
