//! One cache under one version of its policy and settings: its parts, wired together.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::{Notify, SetOnce};

use crate::engine::commit::Committer;
use crate::engine::load::{Flights, KeyLocks, LoadLimiter};
use crate::engine::node::Node;
use crate::engine::read::Leases;
use crate::engine::rules::Rules;
use crate::engine::stats::Stats;
use crate::engine::tiers::{Outbox, SnapshotJournal, Tiers};
use crate::engine::workers::{FeedCheckpoint, FeedFollower, Flusher, SnapshotState, Snapshotter};
use crate::engine::write::Writer;
use crate::memory::MemoryCache;
use crate::model::{CacheSpec, Error, Settings};
use crate::origin::{Collection, Origin};
use crate::policy::Policy;
use crate::redis::Table;
use crate::snapshot::Archive;

/// A cache that has passed every check.
pub struct ValidatedCache {
    pub spec: Arc<CacheSpec>,
    pub policy: Arc<Policy>,
    pub settings: Settings,
    pub origin: Option<Arc<dyn Origin>>,
    pub archive: Option<Archive>,
}

/// The parts of one cache. It stands for its [`Rules`].
pub struct Cache {
    pub rules: Arc<Rules>,
    pub tiers: Arc<Tiers>,
    pub writer: Arc<Writer>,
    pub flusher: Arc<Flusher>,
    pub snapshotter: Option<Arc<Snapshotter>>,
    pub feed: FeedFollower,
    pub origin: Option<Arc<dyn Origin>>,
    pub committer: Arc<Committer>,
    pub leases: Arc<Leases>,
    pub state: Arc<State>,
}

/// What outlives a reload that keeps the layout.
pub struct State {
    memory: MemoryCache,
    journal: SnapshotJournal,
    snapshots: SnapshotState,
    checkpoint: Arc<Mutex<FeedCheckpoint>>,
    has_warned: Arc<AtomicBool>,
    pub flights: Flights,
    pub limiter: Arc<LoadLimiter>,
    pub seats: KeyLocks,
    pub next_preload: Mutex<Instant>,
    pub last_emergency: Mutex<Option<Instant>>,
}

#[derive(serde::Serialize)]
pub struct Backlog {
    pub running_loads: usize,
    pub queued_loads: usize,
    /// Readers that wait for another's load.
    pub waiters: usize,
}

impl Cache {
    pub fn new(
        validated: ValidatedCache,
        revision: u32,
        previous: Option<&Self>,
        node: &Node,
    ) -> Self {
        let ValidatedCache { spec, policy, settings, origin, archive } = validated;
        let state = match previous {
            Some(previous) if previous.spec.layout() == spec.layout() => previous.state.clone(),
            _ => Arc::new(State {
                memory: node.memory.new_cache(spec.clone()),
                journal: SnapshotJournal::default(),
                snapshots: SnapshotState::default(),
                checkpoint: Arc::default(),
                has_warned: Arc::default(),
                flights: Flights::default(),
                // Loads for the old layout still weigh on the origin.
                limiter: previous.map(|cache| cache.state.limiter.clone()).unwrap_or_default(),
                seats: KeyLocks::default(),
                next_preload: Mutex::new(Instant::now()),
                last_emergency: Mutex::default(),
            }),
        };
        state.memory.configure(&settings);
        state.limiter.set_limit(settings.max_concurrent_loads);

        let counters = previous.map(|cache| cache.stats.counters.clone()).unwrap_or_default();
        let stats = Arc::new(Stats::new(spec.clone(), counters, node.recorder.clone()));
        let rules = Arc::new(Rules::new(
            spec.clone(),
            policy,
            settings,
            revision,
            stats,
            node.context.clone(),
        ));
        let table = node.redis.clone().map(|redis| Arc::new(Table::new(redis, spec.clone())));
        let outbox = table.clone().filter(|_| rules.writes_behind()).map(|table| Outbox {
            spec,
            table,
            replay: node.replay.clone(),
            keeps_other_columns: origin
                .as_ref()
                .and_then(|origin| origin.writer())
                .is_some_and(|writer| writer.keeps_other_columns()),
            backlog: Notify::new(),
        });
        let tiers = Arc::new(Tiers {
            rules: rules.clone(),
            memory: state.memory.clone(),
            table,
            outbox,
            journal: state.journal.under(&rules),
        });
        let committer = || node.committer.clone();
        Self {
            writer: Arc::new(Writer::new(tiers.clone(), committer(), origin.clone())),
            flusher: Arc::new(Flusher {
                rules: rules.clone(),
                tiers: tiers.clone(),
                committer: committer(),
                origin: origin.clone(),
                replay: node.replay.clone(),
                retry: Notify::new(),
                has_warned: state.has_warned.clone(),
            }),
            snapshotter: archive.map(|archive| {
                Arc::new(Snapshotter::new(
                    tiers.clone(),
                    committer(),
                    archive,
                    state.snapshots.clone(),
                ))
            }),
            feed: FeedFollower::new(
                tiers.clone(),
                committer(),
                origin.clone(),
                state.checkpoint.clone(),
            ),
            committer: committer(),
            leases: node.leases.clone(),
            rules,
            tiers,
            origin,
            state,
        }
    }

    /// The origin, if it can be searched and listed.
    pub fn collection(&self) -> Option<&dyn Collection> {
        self.origin.as_ref()?.collection()
    }

    /// All that a cache does in the background, until the next reload. The two are set after the first
    /// attempt to follow its origin, and to restore it.
    pub async fn run_workers(
        self: Arc<Self>,
        followed: Arc<SetOnce<()>>,
        restored: Arc<SetOnce<()>>,
    ) {
        let snapshotting = async {
            match &self.snapshotter {
                Some(snapshotter) => snapshotter.run(&restored).await,
                None => _ = restored.set(()),
            }
        };
        let filling = async {
            // A feed's first word may well be to clear the cache.
            followed.wait().await;
            tokio::join!(self.clone().keep_whole(), snapshotting);
        };
        tokio::join!(self.feed.run(&followed), self.flusher.clone().keep_writing_behind(), filling);
    }

    /// Refuses a cache that has no snapshots.
    pub fn snapshots(&self) -> Result<&Arc<Snapshotter>, Error> {
        let name = &self.spec.name;
        self.snapshotter.as_ref().ok_or_else(|| {
            Error::BadRequest(format!("`{name}` has no snapshots; set `caches.{name}.snapshot`"))
        })
    }

    /// Why the last save, restore or record of changes failed.
    pub fn snapshot_error(&self) -> Option<String> {
        self.state.snapshots.status.error()
    }

    pub fn backlog(&self) -> Backlog {
        let State { flights, limiter, .. } = &*self.state;
        Backlog {
            running_loads: limiter.running(),
            queued_loads: limiter.queued(),
            waiters: flights.waiters(),
        }
    }
}

impl Deref for Cache {
    type Target = Rules;

    fn deref(&self) -> &Rules {
        &self.rules
    }
}
