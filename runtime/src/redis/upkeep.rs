//! Freeing Redis's memory. One node at a time does so for each shard, and no answer depends on it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::evictions::Evictions;
use super::names::Holder;
use super::scripts;
use super::shards::{Author, Shards};

const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// Another node takes over from one that has been quiet for this many pauses.
const PAUSES_PER_TURN: u32 = 2;
const PAUSE_BETWEEN_PRUNINGS: Duration = Duration::from_millis(50);
/// How old the word may be that Redis is, or is not, evicting.
const MAX_AGE_OF_COUNTERS: Duration = Duration::from_millis(200);
const NAMES_PER_SCRIPT: usize = 256;
/// The sweep finds what is left out.
const MAX_TOUCHED: usize = 8192;

/// Removes what has expired, been invalidated or been evicted.
pub struct Upkeep {
    shards: Arc<Shards>,
    evictions: Arc<Evictions>,
    duties: Vec<Duty>,
    touched: Notify,
    sweep_wanted: Notify,
}

/// This node's part in one shard.
#[derive(Default)]
struct Duty {
    has_turn: AtomicBool,
    /// The keys that may have been evicted.
    touched: Mutex<Vec<String>>,
}

impl Upkeep {
    pub(super) fn new(shards: Arc<Shards>, evictions: Arc<Evictions>) -> Self {
        let duties = shards.all.iter().map(|_| Duty::default()).collect();
        Self { shards, evictions, duties, touched: Notify::new(), sweep_wanted: Notify::new() }
    }

    /// Something other than this node has changed or removed a key that holds values.
    pub(super) fn note_touched(&self, shard: usize, name: &str) {
        if let Some(duty) = self.duties.get(shard).filter(|duty| duty.has_turn.load(Relaxed)) {
            let mut touched = duty.touched.lock();
            if touched.len() < MAX_TOUCHED {
                touched.push(name.to_owned());
            }
            self.touched.notify_one();
        }
    }

    /// Never ends.
    pub async fn run(self: Arc<Self>) {
        tokio::join!(self.keep_tidying(), self.keep_pruning());
    }

    async fn keep_tidying(&self) {
        let pause = LONGEST_PAUSE.min(self.shards.spec.history / 2);
        loop {
            let began = Instant::now();
            // In turns, so that a large sweep in one shard does not hold up the others. Each round
            // looks for expired entries anew, from the first table.
            let mut untidy = Vec::from_iter((0..self.shards.count()).map(|shard| (shard, 1)));
            loop {
                for (shard, from) in std::mem::take(&mut untidy) {
                    untidy.extend(self.tidy(shard, from, pause).await.map(|next| (shard, next)));
                }
                if untidy.is_empty() || began.elapsed() >= LONGEST_PAUSE {
                    break;
                }
            }
            for link in &self.shards.links {
                // So that later, a change in the counters is known to be recent.
                self.evictions.are_under_way(link.shards.start, pause).await;
            }
            if untidy.is_empty() {
                _ = timeout(pause, self.sweep_wanted.notified()).await;
            }
        }
    }

    /// Takes one step, and returns where to go on from, if there is more to do.
    async fn tidy(&self, shard: usize, from: u64, pause: Duration) -> Option<u64> {
        let (began, shards) = (Instant::now(), &self.shards);
        let step =
            shards.run::<Option<(u64, bool)>>(shard, &scripts::TIDY, Author::Anonymous, |call| {
                let [turn, history] = [pause * PAUSES_PER_TURN, shards.spec.history]
                    .map(|time| time.as_millis() as u64);
                call.arg(shards.node_id).arg(turn).arg(history).arg(from);
            });
        let step = step.await.ok().flatten();
        self.duties[shard].has_turn.store(step.is_some(), Relaxed);
        let (next, _) = step.filter(|&(next, is_sweeping)| next > 0 || is_sweeping)?;
        // As long again, which leaves Redis to its clients at least half of the time.
        sleep(began.elapsed().min(pause)).await;
        Some(next)
    }

    async fn keep_pruning(&self) {
        loop {
            self.touched.notified().await;
            sleep(PAUSE_BETWEEN_PRUNINGS).await;
            join_all((0..self.shards.count()).map(|shard| self.prune(shard))).await;
        }
    }

    async fn prune(&self, shard: usize) {
        let touched = std::mem::take(&mut *self.duties[shard].touched.lock());
        if touched.is_empty() || !self.evictions.are_under_way(shard, MAX_AGE_OF_COUNTERS).await {
            return;
        }
        for names in touched.chunks(NAMES_PER_SCRIPT) {
            let pruning = self.shards.run(shard, &scripts::PRUNE, Author::Anonymous, |call| {
                for (name, holder) in
                    names.iter().filter_map(|name| Some((name, Holder::parse(name)?)))
                {
                    call.arg(name).arg(holder.table).arg(holder.key.as_str());
                }
            });
            if pruning.await == Ok(true) {
                self.sweep_wanted.notify_one();
            }
        }
    }
}
