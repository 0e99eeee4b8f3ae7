//! The way to some shards, with a circuit breaker.
//!
//! Any failure ends the session. Requests then fail at once, until the follower has connected
//! again, checked the shards and replayed what failed.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{ErrorKind, RedisError, RedisResult, ServerErrorKind};
use tokio::sync::{Semaphore, SetOnce, watch};

use super::invalidation::Backlog;
use super::server_clock::ServerClock;
use super::topology::within;
use crate::model::Unavailable;

/// Requests wait here for their turn, so that the time-out measures Redis and not a long queue.
const MAX_IN_FLIGHT: usize = 512;
/// Each hands a flush a whole batch, so these two drain faster than writers fill, however far Redis is.
const MAX_TAKES: usize = 2;

/// The way to one server, with its circuit breaker.
pub struct Link {
    pub shards: Range<usize>,
    status: watch::Sender<Status>,
    pub in_flight: Semaphore,
    pub takes: Semaphore,
    pub backlog: Mutex<Backlog>,
}

/// Whether a link can be used.
#[derive(Clone)]
enum Status {
    /// A first attempt is under way, and worth waiting for.
    Connecting,
    Up(Arc<Session>),
    Down(Unavailable),
}

/// One connection, for as long as nothing has gone wrong on it.
pub struct Session {
    connection: MultiplexedConnection,
    timeout: Duration,
    pub clock: ServerClock,
    pub failure: Arc<SetOnce<RedisError>>,
}

impl Session {
    pub fn new(
        connection: MultiplexedConnection,
        timeout: Duration,
        failure: Arc<SetOnce<RedisError>>,
    ) -> Self {
        Self { connection, timeout, clock: ServerClock::default(), failure }
    }

    pub fn connection(&self) -> MultiplexedConnection {
        self.connection.clone()
    }

    pub async fn in_time<T>(
        &self,
        request: impl Future<Output = RedisResult<T>>,
    ) -> RedisResult<T> {
        within(self.timeout, request).await
    }

    /// By Redis's clock, a request that is sent now does not time out before this.
    pub fn gives_up_at(&self) -> u64 {
        self.clock.micros_at(Instant::now() + self.timeout)
    }
}

impl Link {
    pub fn new(shards: Range<usize>) -> Self {
        let (status, in_flight) =
            (watch::Sender::new(Status::Connecting), Semaphore::new(MAX_IN_FLIGHT));
        Self {
            shards,
            status,
            in_flight,
            takes: Semaphore::new(MAX_TAKES),
            backlog: Mutex::default(),
        }
    }

    pub async fn session(&self, patience: Duration) -> Result<Arc<Session>, Unavailable> {
        let mut status = self.status.subscribe();
        let settled = status.wait_for(|status| !matches!(status, Status::Connecting));
        match tokio::time::timeout(patience, settled).await.ok().and_then(Result::ok).as_deref() {
            Some(Status::Up(session)) => Ok(session.clone()),
            Some(Status::Down(why)) => Err(why.clone()),
            _ => Err(Unavailable::new("it did not answer within `redis.timeout`")),
        }
    }

    /// Lets requests through, unless there is more to replay first.
    pub fn open(&self, session: &Arc<Session>) -> bool {
        let backlog = self.backlog.lock();
        backlog.is_empty().then(|| self.status.send_replace(Status::Up(session.clone()))).is_some()
    }

    /// Ends the session that is open, whichever it is, or only the given one.
    pub fn trip(&self, only: Option<&Arc<Session>>, failure: &RedisError) {
        self.status.send_if_modified(|status| match status {
            Status::Up(session) if only.is_none_or(|only| Arc::ptr_eq(only, session)) => {
                _ = session.failure.set(failure.clone());
                *status = if failure.is_timeout() {
                    Status::Down(explain(failure))
                } else {
                    Status::Connecting
                };
                true
            }
            _ => false,
        });
    }

    /// Has requests wait rather than fail, which would add to the backlog as fast as it is paid.
    pub fn note_replaying(&self) {
        self.status.send_replace(Status::Connecting);
    }

    /// Returns whether this is news.
    pub fn note_down(&self, why: Unavailable) -> bool {
        !matches!(self.status.send_replace(Status::Down(why.clone())), Status::Down(before) if before == why)
    }
}

pub fn explain(failure: &RedisError) -> Unavailable {
    let is_login = failure.kind() == ErrorKind::AuthenticationFailed
        || matches!(failure.code(), Some("NOAUTH" | "WRONGPASS"));
    match failure.kind() {
        _ if is_login => {
            Unavailable::refused("it refuses the login; check the user and password in its URL")
        }
        ErrorKind::Server(ServerErrorKind::Moved | ServerErrorKind::CrossSlot) => Unavailable::new(
            format!("{failure} (a cluster is named by `redis.cluster`, not `redis.url`)"),
        ),
        _ => Unavailable::new(failure.to_string()),
    }
}
