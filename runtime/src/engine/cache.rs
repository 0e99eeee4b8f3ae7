//! One cache under one version of its policy and settings.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::SetOnce;

use crate::engine::load::{Flights, KeyLocks, LoadLimiter};
use crate::engine::node::Node;
use crate::engine::reload::ValidatedCache;
use crate::engine::stats::{Counters, Event};
use crate::engine::workers::{FeedCheckpoint, Signals, Snapshots};
use crate::memory::MemoryCache;
use crate::model::{CacheSpec, HookError, Limits, Selection, Settings, Strength};
use crate::origin::{Collection, Origin};
use crate::policy::Policy;
use crate::redis::Table;
use crate::snapshot::Archive;

/// A fault that every request meets is logged this often. The counters have them all.
const WARNING_INTERVAL: Duration = Duration::from_secs(1);

pub struct Cache {
    pub spec: Arc<CacheSpec>,
    pub policy: Arc<Policy>,
    pub settings: Settings,
    pub origin: Option<Arc<dyn Origin>>,
    pub table: Option<Arc<Table>>,
    pub archive: Option<Archive>,
    /// Changes with every reload, and so ends what entries remember of the refresh rules.
    pub revision: u32,
    /// Tells this policy's index hooks from any other's. Zero if it has no indexes.
    pub index_version: u32,
    pub state: Arc<State>,
    pub node: Arc<Node>,
}

/// What outlives a reload that keeps the layout.
pub struct State {
    pub memory: MemoryCache,
    pub flights: Flights,
    pub limiter: Arc<LoadLimiter>,
    pub counters: Arc<Counters>,
    pub signals: Signals,
    pub snapshots: Snapshots,
    has_warned_of_risks: AtomicBool,
    pub seats: KeyLocks,
    pub checkpoint: Mutex<FeedCheckpoint>,
    pub next_preload: Mutex<Instant>,
    pub last_emergency: Mutex<Option<Instant>>,
    last_warning: Mutex<Option<Instant>>,
}

impl State {
    /// True the first time only.
    pub fn warns_of_risks(&self) -> bool {
        !self.has_warned_of_risks.swap(true, Relaxed)
    }
}

#[derive(serde::Serialize)]
pub struct Backlog {
    pub running_loads: usize,
    pub queued_loads: usize,
    /// Readers that wait for another's load.
    pub waiters: usize,
}

impl Cache {
    /// Whether no reload between the two has changed the layout, so that they share their entries.
    pub fn has_layout_of(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.state, &other.state)
    }

    pub fn new(
        validated: ValidatedCache,
        revision: u32,
        previous: Option<&Self>,
        node: &Arc<Node>,
    ) -> Self {
        let ValidatedCache { spec, policy, settings, origin, archive } = validated;
        let state = match previous {
            Some(previous) if previous.spec.layout() == spec.layout() => previous.state.clone(),
            _ => Arc::new(State {
                memory: node.memory.new_cache(spec.clone()),
                flights: Flights::default(),
                // Loads for the old layout still weigh on the origin.
                limiter: previous.map(|cache| cache.state.limiter.clone()).unwrap_or_default(),
                counters: previous.map(|cache| cache.state.counters.clone()).unwrap_or_default(),
                signals: Signals::default(),
                snapshots: Snapshots::default(),
                has_warned_of_risks: false.into(),
                seats: KeyLocks::default(),
                checkpoint: Mutex::default(),
                next_preload: Mutex::new(Instant::now()),
                last_emergency: Mutex::default(),
                last_warning: Mutex::default(),
            }),
        };
        state.memory.configure(&settings);
        state.limiter.set_limit(settings.max_concurrent_loads);
        let table = node.redis.clone().map(|redis| Arc::new(Table::new(redis, spec.clone())));
        let index_version = if spec.indexes.is_empty() {
            0
        } else {
            xxhash_rust::xxh3::xxh3_64(policy.version.as_bytes()) as u32 | 1
        };
        Self {
            spec,
            policy,
            settings,
            origin,
            table,
            archive,
            revision,
            index_version,
            state,
            node: node.clone(),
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
        let filling = async {
            // A feed's first word may well be to clear the cache.
            followed.wait().await;
            tokio::join!(self.clone().keep_whole(), self.clone().keep_snapshots(restored));
        };
        tokio::join!(
            self.clone().keep_following(followed.clone()),
            self.clone().keep_writing_behind(),
            filling
        );
    }

    pub fn limits(&self) -> &Limits {
        &self.node.config.limits
    }

    pub fn counters(&self) -> &Counters {
        &self.state.counters
    }

    /// The number of entries in memory, and their size in bytes.
    pub fn usage(&self) -> (u64, u64) {
        self.state.memory.usage()
    }

    pub fn backlog(&self) -> Backlog {
        let State { flights, limiter, .. } = &*self.state;
        Backlog {
            running_loads: limiter.running(),
            queued_loads: limiter.queued(),
            waiters: flights.waiters(),
        }
    }

    pub fn note(&self, event: Event) {
        self.state.counters.note(event);
    }

    pub fn note_fault(&self, event: Event, fault: &dyn Display) {
        self.note(event);
        let mut last = self.state.last_warning.lock();
        if last.is_none_or(|last| last.elapsed() >= WARNING_INTERVAL) {
            *last = Some(Instant::now());
            tracing::warn!(cache = self.spec.name, "{fault}");
        }
    }

    /// Calls a hook, and notes its time and any fault.
    pub fn ask<T>(
        &self,
        hook: impl FnOnce(&Policy) -> Result<T, HookError>,
    ) -> Result<T, HookError> {
        let _timing = self.counters().hook_time.start();
        hook(&self.policy).map_err(|fault| self.note_hook_fault(fault))
    }

    pub fn note_hook_fault(&self, fault: HookError) -> HookError {
        self.note_fault(Event::HookFault, &fault);
        fault
    }

    pub fn clear_memory(&self) {
        self.state.memory.invalidate(&Selection::all(), Strength::Hard);
    }
}
