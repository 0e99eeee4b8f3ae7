//! Keeps each link connected, and follows its shards' logs.
//!
//! Each read of the log also asks for the shards' newest serials. If the records reach those, memory
//! is known to be current as of the asking. A silent link simply stops giving that assurance.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::{join_all, try_join_all};
use redis::aio::MultiplexedConnection;
use redis::{
    ConnectionInfo, ErrorKind, PushInfo, PushKind, RedisError, RedisResult, ScriptInvocation, Value,
};
use tokio::sync::SetOnce;
use tokio::time::sleep;

use super::call::Author;
use super::link::{Link, Session, explain};
use super::log::{parse_head, text};
use super::shard::Shard;
use super::topology::within;
use super::{Happening, Logged, Receipt, Redis, scripts};
use crate::model::{Key, Timestamp};

const RECORDS_PER_READ: usize = 512;
/// Memory is assured of this many times in each `max_lag`, so one late reply does no harm.
const HEARTBEATS_PER_LAG: u32 = 5;
const PAUSE_BETWEEN_ATTEMPTS: Duration = Duration::from_millis(200);

/// The shards' heads, their new records, and Redis's time after the wait for those.
type LogRead = (Vec<Option<Vec<u8>>>, Value, (u64, u64));

/// Applies what happens in Redis to this node's memory.
pub trait Listener: Send + Sync + 'static {
    fn logged(&self, logged: &Logged);
    /// Changes may have been missed, so nothing in memory can be vouched for.
    fn lost(&self);
    /// Something other than this node has touched an exact value.
    fn edited(&self, table: &str, key: &Key);
}

impl Redis {
    /// Never ends.
    pub async fn follow(self: Arc<Self>, listener: Arc<dyn Listener>) {
        join_all(self.links.iter().map(|link| self.keep_connected(link, &listener))).await;
    }

    async fn keep_connected(self: &Arc<Self>, link: &Link, listener: &Arc<dyn Listener>) {
        let (mut outdated, mut has_failed) = (Receipt::default(), false);
        loop {
            let began = Instant::now();
            match self.connect(link, listener, &mut outdated).await {
                Ok((server, session, feed)) => {
                    if std::mem::take(&mut has_failed) {
                        tracing::info!("Redis at {} is in reach again", server.addr());
                    }
                    self.request_registration();
                    let failure = tokio::select! {
                        Err(failure) = self.read_logs(link, &session, feed, &**listener) => failure,
                        failure = self.watch_over(link, &server, &mut outdated) => failure,
                        failure = session.failure.wait() => failure.clone(),
                    };
                    tracing::warn!("the link to Redis at {} broke: {failure}", server.addr());
                    link.trip(Some(&session), &failure);
                }
                Err(failure) => {
                    let why = explain(&failure);
                    has_failed = true;
                    if link.note_down(why.clone()) {
                        tracing::warn!("{why}; trying again until it is back");
                    }
                }
            }
            sleep(PAUSE_BETWEEN_ATTEMPTS.saturating_sub(began.elapsed())).await;
        }
    }

    /// Opens the link. Returns its server, its session, and a connection to read the logs on.
    async fn connect(
        self: &Arc<Self>,
        link: &Link,
        listener: &Arc<dyn Listener>,
        outdated: &mut Receipt,
    ) -> RedisResult<(ConnectionInfo, Arc<Session>, MultiplexedConnection)> {
        let shards = &self.shards[link.shards.clone()];
        let server = self.topology.locate(&shards[0].state).await?;
        let failure = Arc::new(SetOnce::new());
        let ended = failure.clone();
        let notice_end = move |push: PushInfo| match push.kind {
            PushKind::Disconnection => {
                ended.set(RedisError::from((ErrorKind::Io, "the connection was closed")))
            }
            _ => Ok(()),
        };
        let session = Arc::new(Session::new(
            self.topology.connect(&server, notice_end).await?,
            self.spec.timeout,
            failure,
        ));
        let feed = self.connect_with_tracking(&server, link, listener).await?;

        let heads =
            try_join_all(shards.iter().map(|shard| self.sync(shard, &session, false))).await?;
        for (shard, head) in shards.iter().zip(heads).filter(|(shard, _)| shard.cursor() == 0) {
            listener.lost();
            shard.move_cursor(head);
        }
        while !link.open(&session) {
            link.note_replaying();
            outdated.outdated.extend(self.replay(link, &session).await?);
        }
        Ok((server, session, feed))
    }

    /// Resets a shard that has been rolled back, or that `must_reset`. Returns its newest serial.
    pub(super) async fn sync(
        &self,
        shard: &Shard,
        session: &Session,
        must_reset: bool,
    ) -> RedisResult<u64> {
        let arguments = |call: &mut ScriptInvocation| _ = call.arg(must_reset);
        let (head, time) = self
            .run_on(session, &[shard.index], &scripts::SYNC, Author::Anonymous, arguments)
            .await?;
        session.clock.note(time, Instant::now());
        Ok(head)
    }

    /// Finishes the replay, then returns if the master moves.
    async fn watch_over(
        &self,
        link: &Link,
        server: &ConnectionInfo,
        outdated: &mut Receipt,
    ) -> RedisError {
        // Kept until it is done, as this session may end first. What fails here is replayed in turn.
        let mut owed = Receipt { outdated: outdated.outdated.clone(), ..Receipt::default() };
        _ = self.clear_outdated(&mut owed, Vec::new()).await;
        outdated.outdated.clear();
        while self.topology.can_move_unannounced() {
            sleep(self.heartbeat()).await;
            let master = self.topology.locate(&self.shards[link.shards.start].state).await;
            if master.is_ok_and(|master| master.addr() != server.addr()) {
                return RedisError::from((ErrorKind::Client, "Sentinel has named another master"));
            }
        }
        std::future::pending().await
    }

    async fn read_logs(
        &self,
        link: &Link,
        session: &Session,
        mut feed: MultiplexedConnection,
        listener: &dyn Listener,
    ) -> RedisResult<Infallible> {
        let shards = &self.shards[link.shards.clone()];
        loop {
            let mut request = redis::pipe();
            request.add_command(self.ask_for_heads(link));
            request
                .cmd("XREAD")
                .arg("COUNT")
                .arg(RECORDS_PER_READ)
                .arg("BLOCK")
                .arg(self.heartbeat().as_millis() as u64);
            request.arg("STREAMS").arg(Vec::from_iter(shards.iter().map(|shard| &shard.log)));
            request.arg(Vec::from_iter(shards.iter().map(Shard::cursor))).cmd("TIME");

            let asked_at = self.clock.now();
            let (heads, logs, (seconds, micros)): LogRead =
                within(self.heartbeat() + self.spec.timeout, request.query_async(&mut feed))
                    .await?;
            session.clock.note(seconds * 1_000_000 + micros, Instant::now());

            for (shard, head) in shards.iter().zip(heads) {
                let mut logs = logs.as_map_iter().into_iter().flatten();
                let log = logs.find(|(name, _)| text(name) == Some(&shard.log));
                let records = &log.map_or_else(Vec::new, |(_, records)| self.parse_log(records));
                if !self.apply(shard, parse_head(head), records, asked_at, listener) {
                    tracing::debug!(
                        shard = shard.index,
                        "the change log has a gap, so memory is emptied"
                    );
                    let head = self.sync(shard, session, false).await?;
                    self.request_registration();
                    listener.lost();
                    shard.move_cursor(head);
                }
            }
            self.progress.send_replace(());
        }
    }

    /// Returns false at a gap. `head` was the shard's newest serial just before `records` were read.
    fn apply(
        &self,
        shard: &Shard,
        head: Option<u64>,
        records: &[Logged],
        asked_at: Timestamp,
        listener: &dyn Listener,
    ) -> bool {
        let Some(head) = head.filter(|&head| head >= shard.cursor()) else { return false };
        for logged in records {
            if logged.previous != shard.cursor() || matches!(logged.happening, Happening::Lost) {
                return false;
            }
            listener.logged(logged);
            shard.move_cursor(logged.serial);
        }
        let is_current = shard.cursor() >= head;
        if is_current && !self.registrations.is_pending() {
            shard.note_followed_at(asked_at);
        }
        is_current || records.len() == RECORDS_PER_READ
    }

    fn heartbeat(&self) -> Duration {
        (self.spec.max_lag / HEARTBEATS_PER_LAG).max(Duration::from_millis(1))
    }
}
