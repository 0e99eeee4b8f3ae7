//! One cache's bookkeeping: what was invalidated when, and which keys are being loaded.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{self, Relaxed, SeqCst};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};

use super::MemoryEntry;
use super::cap::EntryCap;
use super::cutoffs::{Cutoffs, Stamp};
use super::index::Index;
use crate::model::{CacheSpec, Key, Region, Strength, Tags, Timestamp};

/// In `MemoryEntry::checked`: the entry is invalidated for good, even once the cut-off is forgotten.
const DEAD: Stamp = Stamp::MAX;

/// What is known of one cache's entries: their invalidations, guards and size.
pub struct CacheState {
    pub id: u32,
    pub spec: Arc<CacheSpec>,
    stamps: AtomicU64,
    cutoffs: RwLock<Cutoffs>,
    /// Lets a hit skip the cut-offs when there is no new one.
    last_cutoff: AtomicU64,
    /// The last write or invalidation of any kind.
    last_change: AtomicU64,
    /// The last time that entries left memory without their keys being noted.
    last_loss: AtomicU64,
    /// Also serialises every change to the cache's entries.
    pub books: Mutex<Books>,
    pub index: Index,
    pub lists: AtomicU64,
    pub cap: ArcSwapOption<EntryCap>,
    pub grace_ms: AtomicU64,
    pub entries: AtomicU64,
    pub bytes: AtomicU64,
}

/// The fills and scans that are under way, and the changes that concern them.
#[derive(Default)]
pub struct Books {
    pub loading: HashMap<Key, Loading>,
    /// The open scans, oldest first.
    pub scans: Vec<Stamp>,
    /// The keys that have changed since the oldest scan began.
    pub recent: HashMap<Key, Stamp>,
}

impl Books {
    /// Keeps out what guards and scans from before `stamp` learn of this key.
    pub fn void_before(&mut self, key: &Key, stamp: Stamp) {
        if let Some(loading) = self.loading.get_mut(key) {
            loading.changed = loading.changed.max(stamp);
        }
        if self.scans.first().is_some_and(|&oldest| oldest < stamp) {
            self.recent
                .entry(key.clone())
                .and_modify(|changed| *changed = stamp.max(*changed))
                .or_insert(stamp);
        }
    }
}

/// A key that has guards out.
pub struct Loading {
    pub guards: Vec<Stamp>,
    /// Tickets from before this are void.
    pub changed: Stamp,
}

impl CacheState {
    pub fn new(id: u32, spec: Arc<CacheSpec>) -> Self {
        Self {
            id,
            spec,
            stamps: 0.into(),
            cutoffs: RwLock::default(),
            last_cutoff: 0.into(),
            last_change: 0.into(),
            last_loss: 0.into(),
            books: Mutex::default(),
            index: Index::default(),
            lists: 0.into(),
            cap: ArcSwapOption::empty(),
            grace_ms: 0.into(),
            entries: 0.into(),
            bytes: 0.into(),
        }
    }

    pub fn next_stamp(&self) -> Stamp {
        self.stamps.fetch_add(1, SeqCst) + 1
    }

    pub fn cut_off(&self, region: &Region, strength: Strength) {
        let mut cutoffs = self.cutoffs.write();
        let stamp = self.next_stamp();
        cutoffs.note(region, strength, stamp);
        self.last_cutoff.store(stamp, SeqCst);
        self.last_change.fetch_max(stamp, SeqCst);
        self.note_loss();
    }

    /// A stamp such that every cut-off before it can already be seen.
    pub fn settled_stamp(&self) -> Stamp {
        let _cutoffs = self.cutoffs.read();
        self.next_stamp()
    }

    pub fn note_change(&self, books: &mut Books, key: &Key) -> Stamp {
        let stamp = self.next_stamp();
        books.void_before(key, stamp);
        self.last_change.fetch_max(stamp, SeqCst);
        stamp
    }

    pub fn last_change(&self) -> Stamp {
        self.last_change.load(SeqCst)
    }

    pub fn note_loss(&self) {
        self.last_loss.fetch_max(self.next_stamp(), SeqCst);
    }

    pub fn last_loss(&self) -> Stamp {
        self.last_loss.load(SeqCst)
    }

    /// Whether a region with this key and these tags has been invalidated since `stamp`.
    pub fn is_cut_off_since(&self, stamp: Stamp, key: &Key, tags: &Tags) -> bool {
        if self.last_cutoff.load(SeqCst) <= stamp {
            return false;
        }
        let regions = Region::around(&self.spec, key);
        let cutoffs = self.cutoffs.read();
        cutoffs.since(stamp, &regions).is_some()
            || match tags {
                Tags::Known(tags) => cutoffs.since(stamp, tags).is_some(),
                Tags::Unknown => cutoffs.any_tag_since(stamp),
            }
    }

    /// Applies any new cut-offs to an entry. False if a hard one covers it.
    pub fn still_holds(&self, cached: &MemoryEntry) -> bool {
        let checked = cached.checked().load(SeqCst);
        if checked >= self.last_cutoff.load(SeqCst) {
            return checked != DEAD;
        }
        let regions = Region::around(&self.spec, &cached.key());
        let cutoffs = self.cutoffs.read();
        match cutoffs.since(checked, regions.iter().chain(cached.tags())) {
            Some(Strength::Hard) => cached.checked().store(DEAD, SeqCst),
            Some(Strength::Soft) => cached.soft_invalidate(),
            None => {}
        }
        cached.checked().fetch_max(self.last_cutoff.load(SeqCst), SeqCst) != DEAD
    }

    pub fn survives_sweep(&self, cached: &MemoryEntry, now: Timestamp) -> bool {
        let grace = Duration::from_millis(self.grace_ms.load(Relaxed));
        let survives = self.still_holds(cached) && now < cached.deadline() + grace;
        if !survives {
            if let Some(cap) = &*self.cap.load() {
                cap.remove(&cached.key());
            }
            if cached.has_value() {
                self.note_loss();
            }
        }
        survives
    }

    pub fn count_in(&self, cached: &MemoryEntry) {
        self.count(cached, AtomicU64::fetch_add);
    }

    pub fn count_out(&self, cached: &MemoryEntry) {
        self.count(cached, AtomicU64::fetch_sub);
    }

    fn count(&self, cached: &MemoryEntry, change: fn(&AtomicU64, u64, Ordering) -> u64) {
        change(&self.entries, (!cached.key().is_auxiliary()).into(), Relaxed);
        change(&self.lists, cached.list_members().is_some().into(), Relaxed);
        change(&self.bytes, cached.weight(), Relaxed);
    }

    /// The cut-offs up to here matter to no guard, so a sweep that starts now can forget them.
    pub fn horizon(&self) -> Stamp {
        let books = self.books.lock();
        let guards = books.loading.values().flat_map(|key| &key.guards);
        guards.fold(self.last_cutoff.load(SeqCst), |horizon, &guard| horizon.min(guard))
    }

    pub fn forget_cutoffs(&self, horizon: Stamp) {
        self.cutoffs.write().forget_through(horizon);
    }
}
