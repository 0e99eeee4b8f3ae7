//! A client of the HTTP API. It names a key as `song?id=7`.

use std::net::SocketAddr;

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use tokio::task::JoinHandle;

use super::{PATIENCE, Value, assert_contains, until};

#[derive(Clone)]
pub struct Client {
    pub address: SocketAddr,
    http: legacy::Client<HttpConnector, Full<Bytes>>,
    headers: Vec<(&'static str, String)>,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Client {
    pub fn new(address: SocketAddr) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.set_nodelay(true);
        Self {
            address,
            http: legacy::Client::builder(TokioExecutor::new()).build(tcp),
            headers: Vec::new(),
        }
    }

    pub fn with(&self, name: &'static str, value: &str) -> Self {
        let mut client = self.clone();
        client.headers.push((name, value.to_owned()));
        client
    }

    /// Acts as the holder of the lease in this reply.
    #[track_caller]
    pub fn holding(&self, lease: &Reply) -> Self {
        self.with("larder-lease", lease.header("larder-lease").expect("a lease"))
    }

    /// Is sure to see the change that this reply acknowledged.
    #[track_caller]
    pub fn after(&self, change: &Reply) -> Self {
        self.with("larder-token", change.header("larder-token").expect("a token"))
    }

    pub async fn request(
        &self,
        method: &str,
        path: &str,
        body: impl AsRef<[u8]>,
    ) -> Response<Incoming> {
        let mut request =
            Request::builder().method(method).uri(format!("http://{}{path}", self.address));
        for (name, value) in &self.headers {
            request = request.header(*name, value);
        }
        let request = request.body(Bytes::copy_from_slice(body.as_ref()).into()).unwrap();
        let response = tokio::time::timeout(PATIENCE, self.http.request(request))
            .await
            .expect("an answer in time");
        response.unwrap()
    }

    pub async fn send(&self, method: &str, path: &str, body: impl AsRef<[u8]>) -> Reply {
        let (head, body) = self.request(method, path, body).await.into_parts();
        Reply {
            status: head.status.as_u16(),
            headers: head.headers,
            body: body.collect().await.unwrap().to_bytes(),
        }
    }

    async fn on_key(&self, method: &str, action: &str, key: &str, body: impl AsRef<[u8]>) -> Reply {
        let (cache, query) = key.split_once('?').unwrap_or((key, ""));
        self.send(method, &format!("/v1/caches/{cache}/{action}?{query}"), body).await
    }

    pub async fn get(&self, key: &str) -> Reply {
        self.on_key("GET", "entry", key, "").await
    }

    pub async fn list(&self, partition: &str) -> Reply {
        self.on_key("GET", "all", partition, "").await
    }

    pub fn start_get(&self, key: &str) -> JoinHandle<Reply> {
        let (client, key) = (self.clone(), key.to_owned());
        tokio::spawn(async move { client.get(&key).await })
    }

    /// What is cached, without loading.
    pub async fn peek(&self, key: &str) -> Option<String> {
        let reply = self.with("cache-control", "only-if-cached").get(key).await;
        assert!([200, 504].contains(&reply.status), "{reply:?}");
        (reply.status == 200).then(|| reply.text().to_owned())
    }

    pub async fn has(&self, key: &str) -> bool {
        self.peek(key).await.is_some()
    }

    pub async fn until_cached(&self, key: &str, value: &str) {
        until(&format!("{key} is {value}"), async || {
            self.peek(key).await.as_deref() == Some(value)
        })
        .await;
    }

    pub async fn until_in_memory(&self, key: &str, value: &str) {
        until(&format!("{key} is {value} in memory"), async || {
            let reply = self.with("cache-control", "only-if-cached").get(key).await;
            reply.cache_status().ends_with("detail=memory") && reply.text() == value
        })
        .await;
    }

    pub async fn until_redis_is(&self, status: &str) {
        until(&format!("the node is {status}"), async || {
            self.look_at("/readyz").await["status"] == status
        })
        .await;
    }

    pub async fn put(&self, key: &str, value: impl AsRef<[u8]>) -> Reply {
        self.on_key("PUT", "entry", key, value).await
    }

    /// Whether a node that may be dying acknowledges a write.
    pub async fn try_put(&self, key: &str, value: &str) -> bool {
        let request = Request::put(format!(
            "http://{}/v1/caches/{}",
            self.address,
            key.replacen('?', "/entry?", 1)
        ));
        let Ok(response) = self.http.request(request.body(value.to_owned().into()).unwrap()).await
        else {
            return false;
        };
        response.status() == 200 && response.collect().await.is_ok()
    }

    /// Writes a value that must be stored.
    pub async fn set(&self, key: &str, value: impl AsRef<[u8]>) {
        assert_eq!(self.put(key, value).await.json()["stored"], true, "{key}");
    }

    pub async fn delete(&self, key: &str) -> Reply {
        self.on_key("DELETE", "entry", key, "").await
    }

    pub async fn lease(&self, key: &str) -> Reply {
        self.on_key("POST", "lease", key, "").await
    }

    pub fn start_lease(&self, key: &str) -> JoinHandle<Reply> {
        let (client, key) = (self.clone(), key.to_owned());
        tokio::spawn(async move { client.lease(&key).await })
    }

    pub async fn give_up(&self, key: &str) -> Reply {
        self.on_key("DELETE", "lease", key, "").await
    }

    pub async fn post(&self, path: &str, body: Value) -> Reply {
        self.send("POST", path, body.to_string()).await
    }

    pub async fn invalidate(&self, target: Value) {
        self.post("/v1/invalidate", [target].into()).await.json();
    }

    pub async fn look_at(&self, path: &str) -> Value {
        self.send("GET", path, "").await.json()
    }

    /// A number from the cache's description, by JSON pointer.
    pub async fn figure(&self, cache: &str, pointer: &str) -> u64 {
        self.look_at(&format!("/v1/caches/{cache}"))
            .await
            .pointer(pointer)
            .and_then(Value::as_u64)
            .unwrap()
    }

    pub async fn until_figure(&self, cache: &str, pointer: &str, wanted: u64) {
        let what = format!("{pointer} of {cache} is {wanted}");
        until(&what, async || self.figure(cache, pointer).await == wanted).await;
    }

    /// Why this file is not in force.
    pub async fn error_of(&self, file: &str) -> Option<String> {
        let policies = self.look_at("/v1/policies").await;
        let problem = policies["errors"]
            .as_array()?
            .iter()
            .find(|error| error["file"].as_str().unwrap().ends_with(file));
        Some(problem?["error"].as_str()?.to_owned())
    }
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    pub fn cache_status(&self) -> &str {
        self.header("cache-status").unwrap_or_default()
    }

    pub fn is_hit(&self) -> bool {
        self.cache_status().starts_with("larder; hit")
    }

    #[track_caller]
    pub fn text(&self) -> &str {
        assert_eq!(self.status, 200, "{self:?}");
        str::from_utf8(&self.body).unwrap()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(self.text()).unwrap()
    }

    /// The `email` of each row of a list.
    #[track_caller]
    pub fn emails(&self) -> Vec<&str> {
        #[derive(serde::Deserialize)]
        struct Row<'a> {
            email: &'a str,
        }
        serde_json::from_str::<Vec<Row>>(self.text())
            .unwrap()
            .into_iter()
            .map(|row| row.email)
            .collect()
    }

    #[track_caller]
    pub fn assert_problem(&self, status: u16, detail: &str) {
        assert_eq!(
            (self.status, self.header("content-type")),
            (status, Some("application/problem+json")),
            "{self:?}"
        );
        assert_contains(
            serde_json::from_slice::<Value>(&self.body).unwrap()["detail"].as_str().unwrap(),
            detail,
        );
    }
}
