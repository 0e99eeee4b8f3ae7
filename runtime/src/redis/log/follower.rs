//! Keeps each link connected, and follows its shards' logs.
//!
//! Each read of the log also asks for the shards' newest serials. If the records reach those, memory
//! is known to be current as of the asking. A silent link simply stops giving that assurance.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::{join_all, try_join_all};
use redis::{
    ErrorKind, Pipeline, PushInfo, PushKind, RedisError, RedisResult, Value, from_redis_value_ref,
};
use tokio::sync::SetOnce;
use tokio::time::{sleep, timeout};

use super::{Happening, Listener, Logged, Progress, ask_for_heads, parse_log, text};
use crate::model::Timestamp;
use crate::redis::agreement::Agreement;
use crate::redis::invalidation::{Invalidator, Receipt};
use crate::redis::net::{Connection, Link, Server, Session, explain, is_redirect, parse_serial};
use crate::redis::scripts;
use crate::redis::shard::Shard;
use crate::redis::shards::{Author, Shards};
use crate::redis::tracking::{Feed, Tracking};

const RECORDS_PER_READ: usize = 512;
/// Memory is assured of this many times in each `max_lag`, so one late reply does no harm.
const HEARTBEATS_PER_LAG: u32 = 5;
const PAUSE_BETWEEN_ATTEMPTS: Duration = Duration::from_millis(200);
/// Changes wait for a move, so its end is looked for more often.
const PAUSE_DURING_MOVE: Duration = Duration::from_millis(50);

/// Opens the links, and reads the logs.
pub struct Follower {
    pub shards: Arc<Shards>,
    pub progress: Arc<Progress>,
    pub agreement: Arc<Agreement>,
    pub invalidator: Arc<Invalidator>,
    pub tracking: Arc<Tracking>,
    pub listener: Arc<dyn Listener>,
}

impl Follower {
    /// Never ends.
    pub async fn run(&self) {
        let renewing = async {
            loop {
                sleep(self.agreement.interval()).await;
                self.agreement.renew().await;
            }
        };
        tokio::join!(
            join_all(self.shards.links.iter().map(|link| self.keep_connected(link))),
            renewing
        );
    }

    async fn keep_connected(&self, link: &Link) {
        let (topology, mut outdated, mut has_failed) =
            (&self.shards.topology, Receipt::default(), false);
        loop {
            let (began, mut master) = (Instant::now(), None);
            let connecting = async {
                self.agreement.reach().await?;
                let located = topology.locate(&self.shards.of_link(link)[0].tag).await?;
                self.connect(link, master.insert(located), &mut outdated).await
            };
            let failure = match connecting.await {
                Ok((session, feed)) => {
                    // The links of a cluster share servers, and would each say the same.
                    let others = self.shards.links.iter().filter(|other| other.index != link.index);
                    let is_known = others
                        .filter_map(Link::open_session)
                        .any(|other| other.server == session.server);
                    if std::mem::take(&mut has_failed) && !is_known {
                        tracing::info!("Redis at {} is in reach again", session.server);
                    }
                    self.serve(link, &session, feed, &mut outdated).await
                }
                Err(failure) if is_redirect(&failure) && topology.is_cluster() => {
                    link.note_moving();
                    failure
                }
                Err(failure) => {
                    let why = explain(&failure);
                    has_failed = true;
                    if !self.shards.links.iter().any(|link| link.is_down_as(&why)) {
                        tracing::warn!("{why}; trying again until it is back");
                    }
                    link.note_down(why);
                    failure
                }
            };
            topology.doubt(master.as_ref(), &failure);
            let pause =
                if is_redirect(&failure) { PAUSE_DURING_MOVE } else { PAUSE_BETWEEN_ATTEMPTS };
            sleep(pause.saturating_sub(began.elapsed())).await;
        }
    }

    /// Opens the link. Returns its session, and a connection to read the logs on.
    async fn connect(
        &self,
        link: &Link,
        server: &Server,
        outdated: &mut Receipt,
    ) -> RedisResult<(Arc<Session>, Feed)> {
        let (shards, failure) = (self.shards.of_link(link), Arc::new(SetOnce::new()));
        let ended = failure.clone();
        let notice_end = move |push: PushInfo| match push.kind {
            PushKind::Disconnection => {
                ended.set(RedisError::from((ErrorKind::Io, "the connection was closed")))
            }
            _ => Ok(()),
        };
        let connection = self.shards.topology.connect(server, notice_end).await?;
        let session = Arc::new(Session::new(server.clone(), connection, failure).await?);
        let heads = try_join_all(shards.iter().map(|shard| self.sync(shard, &session))).await?;
        let feed = self.tracking.connect(server, &self.listener, shards[0].cursor() > 0).await?;
        for (shard, head) in shards.iter().zip(heads).filter(|(shard, _)| shard.cursor() == 0) {
            self.listener.lost();
            shard.move_cursor(head);
        }
        self.invalidator.replay_and_open(link, &session, outdated).await?;
        Ok((session, feed))
    }

    /// Follows the logs until the link fails, and returns why.
    async fn serve(
        &self,
        link: &Link,
        session: &Arc<Session>,
        feed: Feed,
        outdated: &mut Receipt,
    ) -> RedisError {
        self.progress.registrations.request();
        let failure = tokio::select! {
            Err(failure) = self.read_logs(link, session, &feed.connection) => failure,
            Err(failure) = self.tracking.stand_by(&session.server, &feed) => failure,
            Err(failure) = self.look_after_flushes(link, session) => failure,
            failure = self.watch_over(link, &session.server, outdated) => failure,
            failure = session.failure.wait() => failure.clone(),
        };
        if is_redirect(&failure) {
            tracing::info!("shard {} is leaving Redis at {}", link.shards.start, session.server);
        } else {
            tracing::warn!("the link to Redis at {} broke: {failure}", session.server);
        }
        link.trip(Some(session), &failure);
        // What a deposed master has yet to acknowledge must be known when the next one is checked.
        _ = timeout(session.connection.longest_patience(), session.in_use.write()).await;
        failure
    }

    /// Resets a shard that has been rolled back. Returns its newest serial.
    async fn sync(&self, shard: &Shard, session: &Session) -> RedisResult<u64> {
        let asked = Instant::now();
        let (head, time) = self
            .shards
            .run_on(session, &[shard.index], &scripts::SYNC, Author::Anonymous, |_| {})
            .await?;
        self.note_time(session, shard, (asked, time), time);
        Ok(head)
    }

    /// Stored times are on the clock of the first shard's server, so that the nodes' own need not agree.
    fn note_time(
        &self,
        session: &Session,
        shard: &Shard,
        (asked, first): (Instant, u64),
        last: u64,
    ) {
        let arrived = Instant::now();
        session.clock.note((asked, first), (arrived, last));
        if shard.index == 0 {
            self.shards.clock.note_shared_time(
                (asked, Timestamp(first / 1000)),
                (arrived, Timestamp(last / 1000)),
            );
        }
    }

    /// Redis does not say which database was flushed. If it was this one, the reset wakes every reader of the log.
    async fn look_after_flushes(&self, link: &Link, session: &Session) -> RedisResult<Infallible> {
        let mut flushes = self.tracking.flushes();
        loop {
            _ = flushes.changed().await;
            let heads = self.progress.heads(link).await.unwrap_or_default();
            for (shard, _) in
                self.shards.of_link(link).iter().zip(heads).filter(|&(_, head)| head == 0)
            {
                self.sync(shard, session).await?;
            }
        }
    }

    /// Finishes the replay, then returns if the master moves.
    async fn watch_over(&self, link: &Link, server: &Server, outdated: &mut Receipt) -> RedisError {
        // Kept until it is done, as the link may break first. What fails here is replayed in turn.
        let mut owed = Receipt { outdated: outdated.outdated.clone(), ..Receipt::default() };
        _ = self.invalidator.clear_outdated(&mut owed, Vec::new()).await;
        outdated.outdated.clear();
        let topology = &self.shards.topology;
        while topology.can_move_unannounced() {
            sleep(self.heartbeat()).await;
            if topology
                .locate(&self.shards.of_link(link)[0].tag)
                .await
                .is_ok_and(|master| master != *server)
            {
                return RedisError::from((ErrorKind::Client, "Sentinel has named another master"));
            }
        }
        std::future::pending().await
    }

    async fn read_logs(
        &self,
        link: &Link,
        session: &Session,
        feed: &Connection,
    ) -> RedisResult<Infallible> {
        let (shards, mut touched) = (self.shards.of_link(link), Instant::now());
        loop {
            let mut request = self.ask_for_records(shards);
            // So that a Redis which evicts the least used keys takes these last.
            if touched.elapsed() >= self.heartbeat() / 2 {
                request.cmd("TOUCH").arg(Vec::from_iter(shards.iter().map(|shard| &shard.state)));
                touched = Instant::now();
            }
            let (asked_at, asked) = (self.shards.clock.now(), Instant::now());
            let mut replies = feed.ask_each(&request, self.heartbeat()).await?.into_iter();
            let mut next = || replies.next().unwrap_or(Value::Nil).extract_error();
            let (first, heads, logs, last) =
                (micros(&next()?)?, next()?, next()?, micros(&next()?)?);
            self.note_time(session, &shards[0], (asked, first), last);

            for (shard, head) in shards.iter().zip(heads.as_sequence().unwrap_or_default()) {
                let mut logs = logs.as_map_iter().into_iter().flatten();
                let log = logs.find(|(name, _)| text(name) == Some(&shard.log));
                let records = log
                    .map_or_else(Vec::new, |(_, records)| parse_log(records, self.shards.writer()));
                if !self.apply(shard, parse_serial(head), &records, asked_at) {
                    tracing::debug!(
                        shard = shard.index,
                        "the change log has a gap, so memory is emptied"
                    );
                    let head = self.sync(shard, session).await?;
                    self.progress.registrations.request();
                    self.listener.lost();
                    shard.move_cursor(head);
                    if shard.index == 0 {
                        self.agreement.renew().await;
                    }
                }
            }
            self.progress.announce();
        }
    }

    /// The time, the heads, the new records, and the time after the wait for those.
    fn ask_for_records(&self, shards: &[Shard]) -> Pipeline {
        let mut request = redis::pipe();
        request.cmd("TIME").add_command(ask_for_heads(shards));
        request
            .cmd("XREAD")
            .arg("COUNT")
            .arg(RECORDS_PER_READ)
            .arg("BLOCK")
            .arg(self.heartbeat().as_millis() as u64);
        request.arg("STREAMS").arg(Vec::from_iter(shards.iter().map(|shard| &shard.log)));
        request.arg(Vec::from_iter(shards.iter().map(Shard::cursor))).cmd("TIME");
        request
    }

    /// Returns false at a gap. `head` was the shard's newest serial just before `records` were read.
    fn apply(
        &self,
        shard: &Shard,
        head: Option<u64>,
        records: &[Logged],
        asked_at: Timestamp,
    ) -> bool {
        let Some(head) = head.filter(|&head| head >= shard.cursor()) else { return false };
        for logged in records {
            if logged.previous != shard.cursor() || matches!(logged.happening, Happening::Lost) {
                return false;
            }
            self.listener.logged(logged);
            shard.move_cursor(logged.serial);
        }
        let is_current = shard.cursor() >= head;
        if is_current && !self.progress.registrations.is_pending() {
            shard.note_followed_at(asked_at);
        }
        is_current || records.len() == RECORDS_PER_READ
    }

    fn heartbeat(&self) -> Duration {
        (self.shards.spec.max_lag / HEARTBEATS_PER_LAG).max(Duration::from_millis(1))
    }
}

/// Reads the reply to `TIME`.
fn micros(time: &Value) -> RedisResult<u64> {
    let (seconds, micros): (u64, u64) = from_redis_value_ref(time)?;
    Ok(seconds * 1_000_000 + micros)
}
