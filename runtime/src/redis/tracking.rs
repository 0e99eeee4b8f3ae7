//! Noticing edits and evictions, by Redis's client tracking.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use redis::{PushInfo, PushKind, RedisResult, Value, cmd};
use tokio::sync::{OwnedMutexGuard, watch};

use super::log::Listener;
use super::names::{COMMON_TAG, Holder};
use super::net::{Connection, Server, text};
use super::shards::Shards;
use super::upkeep::Upkeep;

/// Hears of the keys that change, on one connection to each server.
pub struct Tracking {
    shards: Arc<Shards>,
    upkeep: Arc<Upkeep>,
    /// For each server, the turn that the link holds whose connection is tracking.
    turns: Mutex<HashMap<String, Arc<tokio::sync::Mutex<()>>>>,
    /// Tracking also reports this node's own writes, as scripts make them. Each is expected once.
    expected: Mutex<HashSet<String>>,
    is_refused: AtomicBool,
    /// Whether edits may have gone unreported since this was last asked.
    has_lapsed: AtomicBool,
    flushes: watch::Sender<()>,
}

/// A link's connection for the log. Tracking ends with its connection, so it uses one whose health the heartbeat shows.
pub struct Feed {
    pub connection: Connection,
    turn: Option<OwnedMutexGuard<()>>,
}

/// Unless it is confirmed, the write is no longer expected.
#[derive(Default)]
pub struct OwnWrite<'a>(Option<(&'a Tracking, String)>);

impl OwnWrite<'_> {
    pub fn confirm(mut self) {
        self.0 = None;
    }
}

impl Drop for OwnWrite<'_> {
    fn drop(&mut self) {
        if let Some((tracking, name)) = &self.0 {
            tracking.expected.lock().remove(name);
        }
    }
}

impl Tracking {
    pub(super) fn new(shards: Arc<Shards>, upkeep: Arc<Upkeep>) -> Self {
        let (turns, expected, is_refused, has_lapsed, flushes) = Default::default();
        Self { shards, upkeep, turns, expected, is_refused, has_lapsed, flushes }
    }

    /// Whether every entry needs checking, as edits may have gone unreported.
    pub fn take_lapse(&self) -> bool {
        self.has_lapsed.swap(false, Relaxed) || self.is_refused.load(Relaxed)
    }

    pub(super) fn expect(&self, name: String) -> OwnWrite<'_> {
        OwnWrite((!self.is_refused.load(Relaxed)).then(|| {
            self.expected.lock().insert(name.clone());
            (self, name)
        }))
    }

    /// Wakes when any database of a server is flushed.
    pub(super) fn flushes(&self) -> watch::Receiver<()> {
        self.flushes.subscribe()
    }

    /// It tracks, unless another link's connection to this server does.
    pub(super) async fn connect(
        self: &Arc<Self>,
        server: &Server,
        listener: &Arc<dyn Listener>,
        follows_a_break: bool,
    ) -> RedisResult<Feed> {
        let (tracking, listener) = (self.clone(), listener.clone());
        let report = move |push| {
            tracking.report(&push, &*listener);
            Ok::<_, ()>(())
        };
        let connection = self.shards.topology.connect(server, report).await?;
        let turn = self.turn_at(server).try_lock_owned().ok();
        if turn.is_some() {
            self.begin(&connection).await?;
        }
        self.has_lapsed.fetch_or(follows_a_break, Relaxed);
        Ok(Feed { connection, turn })
    }

    /// Takes over when the connection that tracks has ended.
    pub(super) async fn stand_by(&self, server: &Server, feed: &Feed) -> RedisResult<Infallible> {
        if feed.turn.is_some() {
            return std::future::pending().await;
        }
        let _turn = self.turn_at(server).lock_owned().await;
        self.begin(&feed.connection).await?;
        self.has_lapsed.store(true, Relaxed);
        std::future::pending().await
    }

    fn turn_at(&self, server: &Server) -> Arc<tokio::sync::Mutex<()>> {
        self.turns.lock().entry(server.to_string()).or_default().clone()
    }

    async fn begin(&self, connection: &Connection) -> RedisResult<()> {
        let mut tracking = cmd("CLIENT");
        tracking.arg("TRACKING").arg("ON").arg("BCAST");
        for prefix in self.shards.names.editable_prefixes() {
            tracking.arg("PREFIX").arg(prefix);
        }
        match connection.ask::<()>(&tracking).await {
            Ok(()) => self.is_refused.store(false, Relaxed),
            Err(failure) if failure.code().is_none() => return Err(failure),
            Err(_) if self.is_refused.swap(true, Relaxed) => {}
            Err(refusal) => tracing::warn!(
                "other programs' edits are seen only every `redis.check_interval`: {refusal}"
            ),
        }
        self.expected.lock().clear();
        // Nothing is published. By default Redis limits what it queues only for a subscriber, and this node may freeze.
        match connection.subscribe(&self.shards.names.tagged("nodes", COMMON_TAG)).await {
            Err(failure) if failure.code().is_none() => return Err(failure),
            Err(refusal) => tracing::warn!(
                "should this node freeze, Redis would queue for it without limit: {refusal}"
            ),
            Ok(()) => {}
        }
        Ok(())
    }

    fn report(&self, push: &PushInfo, listener: &dyn Listener) {
        match (&push.kind, push.data.first()) {
            (PushKind::Invalidate, Some(Value::Nil)) => self.flushes.send_replace(()),
            (PushKind::Invalidate, Some(Value::Array(names))) => {
                for name in names.iter().filter_map(text) {
                    let is_own = self.expected.lock().remove(name);
                    if !is_own && let Some(holder) = Holder::parse(name) {
                        listener.edited(holder.table, &holder.key);
                        self.upkeep.note_touched(holder.shard, name);
                    }
                }
            }
            _ => {}
        }
    }
}
