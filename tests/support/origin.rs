//! An HTTP origin whose answers a test sets, counts and holds back. It names a key as `song?id=7`.

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Method, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::oneshot;

use super::{Value, json, until};

#[derive(Clone)]
pub struct Origin {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    answers: HashMap<String, (u16, Bytes)>,
    headers: HashMap<String, Vec<(&'static str, String)>>,
    loads: Vec<String>,
    connections: usize,
    last_headers: HeaderMap,
    is_holding: bool,
    late_write: Option<&'static str>,
    acknowledgement: Option<u16>,
    held: Vec<Held>,
}

/// A load whose value the origin has read and not yet sent. Dropping it lets the reply go.
pub struct Held {
    _release: oneshot::Sender<()>,
}

impl Origin {
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let origin = Self { address: listener.local_addr().unwrap(), state: Arc::default() };
        let server = origin.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                server.state.lock().connections += 1;
                let server = server.clone();
                let service = service_fn(move |request| server.clone().answer(request));
                tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
            }
        });
        origin
    }

    async fn answer(self, request: Request<Incoming>) -> Result<Response<Full<Bytes>>, Infallible> {
        let key = request.uri().to_string().split_off(1);
        self.state.lock().last_headers = request.headers().clone();
        if request.method() != Method::GET {
            return Ok(self.change(key, request).await);
        }
        let (release, released) = oneshot::channel();
        let mut response = Response::builder();
        let (status, body) = {
            let mut state = self.state.lock();
            state.loads.push(key.clone());
            let held = Held { _release: release };
            if state.is_holding {
                state.held.push(held);
            }
            let mut answer = state
                .answers
                .get(&key)
                .cloned()
                .unwrap_or_else(|| (200, Self::usual_value(&key).into()));
            for (name, value) in state.headers.get(&key).into_iter().flatten() {
                response = response.header(*name, value);
                if *name == "etag"
                    && request.headers().get("if-none-match").is_some_and(|tag| tag == value)
                {
                    answer = (304, Bytes::new());
                }
            }
            answer
        };
        _ = released.await;
        Ok(response.status(status).body(body.into()).unwrap())
    }

    /// Stores a value in its own spelling, and refuses to change a key whose reads fail.
    async fn change(&self, key: String, request: Request<Incoming>) -> Response<Full<Bytes>> {
        let body = request.into_body().collect().await.unwrap().to_bytes();
        let status = self.state.lock().answers.get(&key).map_or(200, |&(status, _)| status);
        match serde_json::from_slice::<Value>(&body) {
            _ if status != 200 => {}
            Ok(value) => self.set(&key, value.to_string()),
            Err(_) => self.set_status(&key, 404),
        }
        let late_write = self.state.lock().late_write.take();
        late_write.inspect(|value| self.set(&key, value));
        let status = self.state.lock().acknowledgement.take().unwrap_or(status);
        Response::builder().status(status).body("{\"ok\": true}".into()).unwrap()
    }

    /// The value of a key that no test has set.
    pub fn usual_value(key: &str) -> String {
        json!({"key": key}).to_string()
    }

    pub fn set(&self, key: &str, value: impl AsRef<[u8]>) {
        self.state
            .lock()
            .answers
            .insert(key.to_owned(), (200, Bytes::copy_from_slice(value.as_ref())));
    }

    /// For the answers to reads. With an `etag`, it answers conditional ones.
    pub fn set_headers(&self, key: &str, headers: &[(&'static str, &str)]) {
        let headers = headers.iter().map(|&(name, value)| (name, value.to_owned())).collect();
        self.state.lock().headers.insert(key.to_owned(), headers);
    }

    /// Answers the next change with this status, once it has made it.
    pub fn acknowledge_next_change_with(&self, status: u16) {
        self.state.lock().acknowledgement = Some(status);
    }

    /// Stores this right after the next change, before that can be read back.
    pub fn overwrite_next_change(&self, value: &'static str) {
        self.state.lock().late_write = Some(value);
    }

    pub fn set_status(&self, key: &str, status: u16) {
        self.state.lock().answers.insert(key.to_owned(), (status, "{}".into()));
    }

    /// What it holds, without counting as a load.
    pub fn value(&self, key: &str) -> String {
        self.state
            .lock()
            .answers
            .get(key)
            .map(|(_, body)| String::from_utf8_lossy(body).into_owned())
            .unwrap_or_default()
    }

    /// Releases the loads that are held, and returns how many there were.
    pub fn release_held(&self) -> usize {
        std::mem::take(&mut self.state.lock().held).len()
    }

    /// Every key asked for, in order.
    pub fn loads(&self) -> Vec<String> {
        self.state.lock().loads.clone()
    }

    /// Of the last request.
    pub fn header(&self, name: &str) -> Option<String> {
        self.state.lock().last_headers.get(name).map(|value| value.to_str().unwrap().to_owned())
    }

    pub fn connections(&self) -> usize {
        self.state.lock().connections
    }

    /// Holds every load from now on.
    pub fn hold(&self) {
        self.state.lock().is_holding = true;
    }

    /// Holds no more loads, and releases those that no test has taken.
    pub fn flow(&self) {
        let mut state = self.state.lock();
        state.is_holding = false;
        state.held.clear();
    }

    pub async fn until_holding(&self, count: usize) {
        until(&format!("the origin holds {count} loads"), async || {
            self.state.lock().held.len() >= count
        })
        .await;
    }

    /// Takes the load that has been held longest.
    pub async fn next_held(&self) -> Held {
        self.until_holding(1).await;
        self.state.lock().held.remove(0)
    }

    /// Holds only the load that `start` causes.
    pub async fn hold_one<T>(&self, start: impl FnOnce() -> T) -> (T, Held) {
        self.hold();
        let started = start();
        let held = self.next_held().await;
        self.flow();
        (started, held)
    }
}
