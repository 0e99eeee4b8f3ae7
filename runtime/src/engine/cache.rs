//! One cache under one version of its policy and settings.

use std::borrow::Cow;
use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::SetOnce;

use super::behind::Signals;
use super::counters::{Counters, Event};
use super::draft::Draft;
use super::flight::Flights;
use super::gate::Gate;
use super::mirror::Mirror;
use super::node::Node;
use super::seats::Seats;
use super::snapshots::Snapshots;
use crate::memory::Shelf;
use crate::model::{
    CacheSpec, Error, GivenPart, Hook, HookError, Key, Limits, Part, Region, Selection, Settings,
    Strength,
};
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
    pub(super) revision: u32,
    /// Tells this policy's index hooks from any other's. Zero if it has no indexes.
    pub(super) index_version: u32,
    pub(super) state: Arc<State>,
    pub(super) node: Arc<Node>,
}

/// What outlives a reload that keeps the layout.
pub struct State {
    pub shelf: Shelf,
    pub flights: Flights,
    pub gate: Arc<Gate>,
    pub counters: Arc<Counters>,
    pub signals: Signals,
    pub snapshots: Snapshots,
    has_warned_of_risks: AtomicBool,
    pub seats: Seats,
    pub mirror: Mutex<Mirror>,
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
    running_loads: usize,
    queued_loads: usize,
    /// Readers that wait for another's load.
    waiters: usize,
}

impl Cache {
    pub(super) fn new(
        draft: Draft,
        revision: u32,
        previous: Option<&Self>,
        node: &Arc<Node>,
    ) -> Self {
        let Draft { spec, policy, settings, origin, archive } = draft;
        let state = match previous {
            Some(previous) if previous.spec.layout() == spec.layout() => previous.state.clone(),
            _ => Arc::new(State {
                shelf: node.memory.shelf(spec.clone()),
                flights: Flights::default(),
                // Loads for the old layout still weigh on the origin.
                gate: previous.map(|cache| cache.state.gate.clone()).unwrap_or_default(),
                counters: previous.map(|cache| cache.state.counters.clone()).unwrap_or_default(),
                signals: Signals::default(),
                snapshots: Snapshots::default(),
                has_warned_of_risks: false.into(),
                seats: Seats::default(),
                mirror: Mutex::default(),
                next_preload: Mutex::new(Instant::now()),
                last_emergency: Mutex::default(),
                last_warning: Mutex::default(),
            }),
        };
        state.shelf.configure(&settings);
        state.gate.set_limit(settings.max_concurrent_loads);
        let table = node.redis.clone().map(|redis| Arc::new(Table::new(redis, spec.clone())));
        let index_version = if spec.indexes.is_empty() {
            0
        } else {
            xxhash_rust::xxh3::xxh3_64(policy.digest.as_bytes()) as u32 | 1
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

    /// The key that these parts name, after the policy's key hooks.
    pub fn key<'a>(&self, given: impl IntoIterator<Item = GivenPart<'a>>) -> Result<Key, Error> {
        let mut parts = self.spec.bind_key(given, self.limits())?;
        self.normalize(parts.iter_mut().enumerate())?;
        Ok(Key::encode(&parts))
    }

    /// A key that has just the parts that name a partition, after the policy's key hooks.
    pub(super) fn partition<'a>(
        &self,
        given: impl IntoIterator<Item = GivenPart<'a>>,
    ) -> Result<Key, Error> {
        let mut parts = self.spec.bind_partition(given, self.limits())?;
        self.normalize(parts.iter_mut().enumerate())?;
        Ok(Key::encode(&parts))
    }

    /// The entries of one partition that have the matching parts, after the policy's key hooks.
    pub(super) fn region<'a>(
        &self,
        partition: impl IntoIterator<Item = GivenPart<'a>>,
        matching: impl IntoIterator<Item = GivenPart<'a>>,
    ) -> Result<Region, Error> {
        let mut parts = self.spec.bind_pattern(partition, matching, self.limits())?;
        let given =
            parts.iter_mut().enumerate().filter_map(|(index, part)| Some((index, part.as_mut()?)));
        self.normalize(given)?;
        Ok(Region::pattern(&parts))
    }

    fn normalize<'a, 'b: 'a>(
        &self,
        parts: impl Iterator<Item = (usize, &'a mut Part<'b>)>,
    ) -> Result<(), Error> {
        for (index, part) in parts.filter(|&(index, _)| self.spec.parts[index].normalized) {
            let Some(text) = part else { continue };
            let declared = &self.spec.parts[index];
            let fault = |fault| self.note_hook_fault(fault);
            let normalized =
                self.policy.normalize(&self.spec, index, text).map_err(fault)?.map_err(|why| {
                    self.spec.bad_key(format!("its policy refuses `{}`: {why}", declared.name))
                })?;
            let fitting =
                self.limits().check_key(normalized.len()).map_err(|error| error.to_string());
            *part = fitting
                .and_then(|()| declared.canonical(Some(Cow::Owned(normalized))))
                .map_err(|why| fault(self.policy.failure(&self.spec, Hook::Key, why)))?;
        }
        Ok(())
    }

    /// The origin, if it can be searched and listed.
    pub fn collection(&self) -> Option<&dyn Collection> {
        self.origin.as_ref()?.collection()
    }

    /// All that a cache does in the background, until the next reload. The two are set after the first
    /// attempt to follow its origin, and to restore it.
    pub(super) async fn run_chores(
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

    pub fn count(&self, event: Event) -> u64 {
        self.state.counters.get(event)
    }

    /// The number of entries in memory, and their size in bytes.
    pub fn usage(&self) -> (u64, u64) {
        self.state.shelf.usage()
    }

    pub fn backlog(&self) -> Backlog {
        let State { flights, gate, .. } = &*self.state;
        Backlog {
            running_loads: gate.running(),
            queued_loads: gate.queued(),
            waiters: flights.waiters(),
        }
    }

    pub(super) fn note(&self, event: Event) {
        self.state.counters.note(event);
    }

    pub(super) fn note_fault(&self, event: Event, fault: &dyn Display) {
        self.note(event);
        let mut last = self.state.last_warning.lock();
        if last.is_none_or(|last| last.elapsed() >= WARNING_INTERVAL) {
            *last = Some(Instant::now());
            tracing::warn!(cache = self.spec.name, "{fault}");
        }
    }

    pub(super) fn note_hook_fault(&self, fault: HookError) -> HookError {
        self.note_fault(Event::HookFault, &fault);
        fault
    }

    pub(super) fn clear_memory(&self) {
        self.state.shelf.invalidate(&Selection::all(), Strength::Hard);
    }
}
