//! The way to some shards, with a circuit breaker.
//!
//! Any failure ends the session. Requests then fail at once, until the follower has connected
//! again, checked the shards and replayed what failed. While a cluster moves a slot, they wait instead.

use std::ops::Range;
use std::sync::{Arc, Once};

use std::time::{Duration, Instant};

use redis::{ErrorKind, RedisError, RedisResult, ServerErrorKind, Value};
use tokio::sync::{RwLock, Semaphore, SetOnce, watch};

use super::connection::{Connection, describe, is_login};
use super::dialer::Server;
use super::server_clock::ServerClock;
use crate::model::Unavailable;

/// Each hands a flush a whole batch, so these two drain faster than writers fill, however far Redis is.
const MAX_TAKES: usize = 2;
/// A move that takes longer than this counts as an outage.
const LONGEST_MOVE: Duration = Duration::from_secs(60);

static WARNING: Once = Once::new();

/// The way to one server, with its circuit breaker.
pub struct Link {
    pub index: usize,
    pub shards: Range<usize>,
    pub takes: Semaphore,
    timeout: Duration,
    status: watch::Sender<Status>,
}

/// Whether a link can be used.
#[derive(Clone)]
enum Status {
    /// A first attempt is under way, and worth waiting for.
    Connecting,
    /// Since then, the shard's keys have been on their way to another master.
    Moving(Instant),
    Up(Arc<Session>),
    Down(Unavailable),
}

/// How long a request waits for a slot that is moving.
#[derive(Clone, Copy, PartialEq)]
pub enum Patience {
    /// Its caller can do without Redis, so it gives the move one time-out.
    Brief,
    /// Its caller would have to fail.
    Long,
}

/// One connection, for as long as nothing has gone wrong on it.
pub struct Session {
    pub server: Server,
    pub connection: Connection,
    pub clock: ServerClock,
    pub failure: Arc<SetOnce<RedisError>>,
    /// Whether its user may run `MULTI`, `EVAL` and `EXEC`, which make batches cheaper.
    pub may_transact: bool,
    /// Shared by the requests that are under way.
    pub in_use: RwLock<()>,
}

impl Session {
    pub async fn new(
        server: Server,
        connection: Connection,
        failure: Arc<SetOnce<RedisError>>,
    ) -> RedisResult<Self> {
        let mut trial = redis::pipe();
        trial.cmd("MULTI").cmd("EVAL").arg("return 0").arg(0).cmd("EXEC");
        let replies = connection.ask_each(&trial, Duration::ZERO).await?;
        let is_forbidden = |reply| matches!(reply, Value::ServerError(refusal) if refusal.to_string().contains("NOPERM"));
        let may_transact = !replies.into_iter().any(is_forbidden);
        if !may_transact {
            WARNING.call_once(|| tracing::warn!("batches cost Redis several times as much, as its user may not run `MULTI`, `EVAL` and `EXEC`"));
        }
        Ok(Self {
            server,
            connection,
            clock: ServerClock::new(),
            failure,
            may_transact,
            in_use: RwLock::default(),
        })
    }

    /// By Redis's clock, a request of this size that is sent now does not time out before this.
    pub fn gives_up_at(&self, size: usize) -> u64 {
        self.clock.micros_at(Instant::now() + self.connection.patience(size))
    }
}

impl Link {
    pub fn new(index: usize, shards: Range<usize>, timeout: Duration) -> Self {
        let status = watch::Sender::new(Status::Connecting);
        Self { index, shards, takes: Semaphore::new(MAX_TAKES), timeout, status }
    }

    pub fn open_session(&self) -> Option<Arc<Session>> {
        match &*self.status.borrow() {
            Status::Up(session) => Some(session.clone()),
            _ => None,
        }
    }

    pub async fn session(&self, patience: Patience) -> Result<Arc<Session>, Unavailable> {
        let mut changes = self.status.subscribe();
        loop {
            let status = changes.borrow_and_update().clone();
            let (deadline, why) = match status {
                Status::Up(session) => return Ok(session),
                Status::Down(why) => return Err(why),
                Status::Connecting => {
                    (Instant::now() + self.timeout, "it did not answer within `redis.timeout`")
                }
                Status::Moving(since) => (
                    since
                        + if patience == Patience::Long {
                            LONGEST_MOVE.max(self.timeout)
                        } else {
                            self.timeout
                        },
                    "the cluster is still moving a slot; let the resharding finish",
                ),
            };
            if tokio::time::timeout_at(deadline.into(), changes.changed()).await.is_err() {
                return Err(Unavailable::new(why));
            }
        }
    }

    /// Lets requests through.
    pub fn open(&self, session: &Arc<Session>) {
        self.status.send_replace(Status::Up(session.clone()));
    }

    /// Ends the session that is open, whichever it is, or only the given one.
    pub fn trip(&self, only: Option<&Arc<Session>>, failure: &RedisError) {
        self.status.send_if_modified(|status| match status {
            Status::Up(session) if only.is_none_or(|only| Arc::ptr_eq(only, session)) => {
                _ = session.failure.set(failure.clone());
                *status = match failure {
                    _ if failure.is_timeout() => Status::Down(explain(failure)),
                    _ if is_redirect(failure) => Status::Moving(Instant::now()),
                    _ => Status::Connecting,
                };
                true
            }
            _ => false,
        });
    }

    /// Has requests wait rather than fail, which would add to the backlog as fast as it is paid.
    pub fn note_replaying(&self) {
        self.status.send_if_modified(|status| {
            !matches!(std::mem::replace(status, Status::Connecting), Status::Connecting)
        });
    }

    pub fn note_moving(&self) {
        self.status.send_if_modified(|status| {
            let is_news = !matches!(status, Status::Moving(_));
            if is_news {
                *status = Status::Moving(Instant::now());
            }
            is_news
        });
    }

    pub fn note_down(&self, why: Unavailable) {
        self.status.send_replace(Status::Down(why));
    }

    pub fn is_down_as(&self, why: &Unavailable) -> bool {
        matches!(&*self.status.borrow(), Status::Down(own) if own == why)
    }
}

/// Whether a cluster has refused a request, before running any of it, as its slot is or will be elsewhere.
pub fn is_redirect(failure: &RedisError) -> bool {
    use ServerErrorKind::{Ask, Moved, TryAgain};
    matches!(failure.kind(), ErrorKind::Server(Moved | Ask | TryAgain))
}

pub fn explain(failure: &RedisError) -> Unavailable {
    let text = describe(failure);
    let advice = match failure.kind() {
        _ if is_login(failure) => {
            return Unavailable::refused(
                "it refuses the login; check the user and password in its URL",
            );
        }
        ErrorKind::InvalidClientConfig => {
            return Unavailable::refused(failure.detail().unwrap_or(&text));
        }
        ErrorKind::Server(ServerErrorKind::Moved | ServerErrorKind::CrossSlot) => {
            "a cluster is named by `redis.cluster`, not `redis.url`"
        }
        _ if text.contains("CertificateRequired") => "set `redis.cert_file` and `redis.key_file`",
        _ if text.contains("DecryptError") => {
            "check that `redis.key_file` is the key of `redis.cert_file`"
        }
        _ if text.contains("unknown command") && text.contains("EVALSHA") => {
            "a sentinel is named by `redis.sentinel`"
        }
        _ if text.contains("UnknownIssuer") => "name its issuer's certificate in `redis.ca_file`",
        _ => return Unavailable::new(text),
    };
    Unavailable::new(format!("{text} ({advice})"))
}
