//! One connection, shared by many requests.
//!
//! Its time-out measures silence. A request that waits behind large values on a slow link has not failed.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use redis::aio::{AsyncPushSender, MultiplexedConnection};
use redis::{
    Arg, AsyncConnectionConfig, Cmd, ErrorKind, FromRedisValue, Pipeline, RedisConnectionInfo,
    RedisError, RedisResult, Script, ServerErrorKind, Value,
};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::{Instant, timeout_at};
use tokio_util::io::InspectReader;
use tokio_util::task::AbortOnDropHandle;

/// Redis says nothing while it receives, so it gets another time-out for each this many bytes.
const BYTES_PER_TIMEOUT: usize = 1 << 20;
const MOST_TIMEOUTS: usize = 9;

/// A connection that has logged in. It closes when it is dropped.
pub struct Connection {
    requests: MultiplexedConnection,
    timeout: Duration,
    /// When the last byte arrived.
    heard: Arc<Mutex<Instant>>,
    /// The size of the requests that have no reply yet.
    unanswered: AtomicUsize,
    _driver: AbortOnDropHandle<()>,
}

/// Counts a request as unanswered until it is dropped.
struct Unanswered<'a>(&'a AtomicUsize, usize);

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

impl Connection {
    /// `pushes` hears of invalidated keys, and of the connection's end.
    pub(super) async fn log_in(
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        login: &RedisConnectionInfo,
        timeout: Duration,
        pushes: impl AsyncPushSender,
    ) -> RedisResult<Self> {
        let heard = Arc::new(Mutex::new(Instant::now()));
        let noted = heard.clone();
        let stream = InspectReader::new(stream, move |_| *noted.lock() = Instant::now());
        let config =
            AsyncConnectionConfig::new().set_response_timeout(None).set_push_sender(pushes);
        let (requests, driver) =
            MultiplexedConnection::new_with_config(login, stream, config).await?;
        let _driver = AbortOnDropHandle::new(tokio::spawn(driver));
        Ok(Self { requests, timeout, heard, unanswered: AtomicUsize::new(0), _driver })
    }

    pub async fn ask<T: FromRedisValue>(&self, request: &Cmd) -> RedisResult<T> {
        self.send(size_of(request), Duration::ZERO, request.query_async(&mut self.requests.clone()))
            .await
    }

    /// Sends commands together, of which one may block for so long. A command's error is its reply.
    pub async fn ask_each(&self, commands: &Pipeline, blocks: Duration) -> RedisResult<Vec<Value>> {
        let mut requests = self.requests.clone();
        let asking = requests.send_packed_commands(commands, 0, commands.len());
        self.send(commands.cmd_iter().map(size_of).sum(), blocks, asking).await
    }

    /// Sends an `EVALSHA` of this script, which it first teaches Redis if need be.
    pub async fn evaluate<T: FromRedisValue>(&self, script: &Script, call: &Cmd) -> RedisResult<T> {
        match self.ask(call).await {
            Err(unknown) if unknown.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => {
                self.unless_silent(self.patience(0), script.load_async(&mut self.requests.clone()))
                    .await?;
                self.ask(call).await
            }
            reply => reply,
        }
    }

    pub async fn subscribe(&self, channel: &str) -> RedisResult<()> {
        self.unless_silent(self.timeout, self.requests.clone().subscribe(channel)).await
    }

    /// A request of this size that is sent now does not time out any sooner.
    pub fn patience(&self, size: usize) -> Duration {
        let ahead = self.unanswered.load(Relaxed) + size;
        self.timeout * (1 + ahead / BYTES_PER_TIMEOUT).min(MOST_TIMEOUTS) as u32
    }

    pub fn longest_patience(&self) -> Duration {
        self.timeout * MOST_TIMEOUTS as u32
    }

    async fn send<T>(
        &self,
        size: usize,
        blocks: Duration,
        request: impl Future<Output = RedisResult<T>>,
    ) -> RedisResult<T> {
        let patience = self.patience(size) + blocks;
        self.unanswered.fetch_add(size, Relaxed);
        let _unanswered = Unanswered(&self.unanswered, size);
        self.unless_silent(patience, request).await
    }

    async fn unless_silent<T>(
        &self,
        patience: Duration,
        request: impl Future<Output = RedisResult<T>>,
    ) -> RedisResult<T> {
        let (mut request, mut since) = (pin!(request), Instant::now());
        loop {
            if let Ok(reply) = timeout_at(since + patience, &mut request).await {
                return reply;
            }
            let heard = *self.heard.lock();
            if heard <= since {
                return Err(silence());
            }
            since = heard;
        }
    }
}

fn size_of(request: &Cmd) -> usize {
    request.args_iter().map(|arg| if let Arg::Simple(bytes) = arg { bytes.len() } else { 0 }).sum()
}

pub(super) fn silence() -> RedisError {
    io::Error::new(io::ErrorKind::TimedOut, "it did not answer within `redis.timeout`").into()
}

pub(super) fn is_login(failure: &RedisError) -> bool {
    failure.kind() == ErrorKind::AuthenticationFailed
        || matches!(failure.code(), Some("NOAUTH" | "WRONGPASS"))
}

/// Without the library's name for its kind.
pub(super) fn describe(failure: &RedisError) -> String {
    failure.to_string().replace(&format!(" - {:?}", failure.kind()), "")
}
