//! Telling an eviction from a deletion. Redis reports both alike, so this goes by its counters.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use redis::{InfoDict, Value, from_redis_value};

use super::net::Session;
use super::shards::Shards;

/// The word of a vanished key may come this long after a counter has shown it.
const DELAY: Duration = Duration::from_secs(1);
/// Larder itself removes keys with `UNLINK`.
const DELETIONS: [&str; 2] = ["cmdstat_del", "cmdstat_getdel"];

/// What each server's counters have shown.
pub struct Evictions {
    shards: Arc<Shards>,
    /// Locked while a server is asked, so that those who wait share its answer.
    servers: Mutex<HashMap<String, Arc<tokio::sync::Mutex<Counters>>>>,
}

#[derive(Clone, Copy, Default)]
struct Counters {
    asked: Option<Instant>,
    evicted: Counter,
    deleted: Counter,
}

#[derive(Clone, Copy, Default)]
struct Counter {
    count: Option<u64>,
    /// When it was last found to have changed.
    moved: Option<Instant>,
}

impl Counter {
    fn note(&mut self, count: u64) {
        if self.count.replace(count).is_some_and(|before| before != count) {
            self.moved = Some(Instant::now());
        }
    }

    fn has_moved_since(self, time: Instant) -> bool {
        self.moved.is_some_and(|moved| moved + DELAY >= time)
    }
}

impl Evictions {
    pub fn new(shards: Arc<Shards>) -> Self {
        Self { shards, servers: Mutex::default() }
    }

    /// Whether the keys that have vanished from a shard since then were evicted. In doubt, they were not.
    pub async fn explain_losses(&self, shard: usize, since: Instant) -> bool {
        let Counters { evicted, deleted, .. } = self.counters(shard, Duration::ZERO).await;
        evicted.has_moved_since(since) && !deleted.has_moved_since(since)
    }

    /// Whether a shard's server was evicting, at most so long ago.
    pub async fn are_under_way(&self, shard: usize, max_age: Duration) -> bool {
        self.counters(shard, max_age).await.evicted.has_moved_since(Instant::now())
    }

    async fn counters(&self, shard: usize, max_age: Duration) -> Counters {
        let Some(session) = self.shards.link(shard).open_session() else {
            return Counters::default();
        };
        let (wanted, server) = (
            Instant::now(),
            self.servers.lock().entry(session.server.to_string()).or_default().clone(),
        );
        let mut counters = server.lock().await;
        if counters.asked.is_none_or(|asked| asked + max_age < wanted) {
            counters.asked = Some(Instant::now());
            match ask(&session).await {
                Some((evicted, deleted)) => {
                    counters.evicted.note(evicted);
                    counters.deleted.note(deleted);
                }
                None => counters.evicted.moved = None,
            }
        }
        *counters
    }
}

/// The keys evicted, and the calls that deleted. None if an ACL keeps those back.
async fn ask(session: &Session) -> Option<(u64, u64)> {
    let mut request = redis::pipe();
    request.cmd("INFO").arg("stats").cmd("INFO").arg("commandstats");
    let replies: [Value; 2] =
        session.connection.ask_each(&request, Duration::ZERO).await.ok()?.try_into().ok()?;
    let [stats, commands] = replies.map(|reply| from_redis_value::<InfoDict>(reply).ok());
    let (stats, commands) = (stats?, commands?);
    let calls =
        |command| commands.get::<String>(command)?.split(['=', ',']).nth(1)?.parse::<u64>().ok();
    Some((stats.get("evicted_keys")?, DELETIONS.into_iter().filter_map(calls).sum()))
}
