//! One cache's bookkeeping: what was invalidated when, and which keys are being loaded.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};

use super::cap::EntryCap;
use super::cutoffs::{Cutoffs, Stamp};
use super::entry::EntryView;
use super::index::Index;
use super::overhead::{Charge, Overhead};
use super::record::{self, Name};
use crate::model::{CacheSpec, Key, Region, Strength, Tags, Timestamp};

/// As an entry's `checked`: the entry is invalidated for good, even once the cut-off is forgotten.
const DEAD: Stamp = Stamp::MAX;

/// What is known of one cache's entries: their invalidations, guards and size.
pub struct CacheState {
    pub id: usize,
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
    pub cap: EntryCap,
    pub grace_ms: AtomicU64,
    /// The operator's own `expire_after_write`.
    pub max_age_ms: AtomicU64,
    pub entries: AtomicU64,
    pub bytes: AtomicU64,
}

/// What one entry adds to its cache's counts.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Share {
    pub entries: u64,
    pub lists: u64,
    pub bytes: u64,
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
    pub fn new(id: usize, spec: Arc<CacheSpec>, overhead: &Arc<Overhead>) -> Self {
        Self {
            id,
            spec,
            stamps: 0.into(),
            cutoffs: Cutoffs::new(Charge::new(overhead.clone())).into(),
            last_cutoff: 0.into(),
            last_change: 0.into(),
            last_loss: 0.into(),
            books: Mutex::default(),
            index: Index::default(),
            lists: 0.into(),
            cap: EntryCap::new(overhead.clone()),
            max_age_ms: u64::MAX.into(),
            grace_ms: 0.into(),
            entries: 0.into(),
            bytes: 0.into(),
        }
    }

    #[inline]
    pub fn name<'a>(&self, key: &'a Key) -> Name<'a> {
        Name { cache: self.id, key: key.as_str().as_bytes() }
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
    #[inline]
    pub fn still_holds(&self, entry: &mut EntryView) -> bool {
        if entry.record().checked() < self.last_cutoff.load(SeqCst) {
            self.apply_cutoffs(entry);
        }
        entry.record().checked() != DEAD
    }

    #[cold]
    fn apply_cutoffs(&self, entry: &mut EntryView) {
        let regions = Region::around(&self.spec, &entry.key());
        let cutoffs = self.cutoffs.read();
        let strength = cutoffs.since(entry.record().checked(), regions.iter().chain(entry.tags()));
        if strength == Some(Strength::Soft) {
            entry.soft_invalidate();
        }
        let is_dead = strength == Some(Strength::Hard);
        record::set_checked(
            entry.payload,
            if is_dead { DEAD } else { self.last_cutoff.load(SeqCst) },
        );
    }

    pub fn survives_sweep(&self, entry: &mut EntryView, now: Timestamp) -> bool {
        let [grace, max_age] =
            [&self.grace_ms, &self.max_age_ms].map(|ms| Duration::from_millis(ms.load(Relaxed)));
        let life = entry.life();
        let end = life.deadline().min(life.written() + max_age);
        let is_needed =
            now < end + grace || entry.notes().is_some_and(|notes| now < end + notes.grace());
        let survives = is_needed && self.still_holds(entry);
        if !survives && entry.value().is_some() {
            self.note_loss();
        }
        survives
    }

    /// An entry that counted as `before` now counts as `after`.
    #[inline]
    pub fn recount(&self, before: Share, after: Share) {
        let changes = [
            (&self.entries, after.entries.wrapping_sub(before.entries)),
            (&self.lists, after.lists.wrapping_sub(before.lists)),
            (&self.bytes, after.bytes.wrapping_sub(before.bytes)),
        ];
        for (count, change) in changes.into_iter().filter(|&(_, change)| change != 0) {
            count.fetch_add(change, Relaxed);
        }
    }

    /// The cut-offs up to here matter to no guard, so a sweep that starts now can forget them.
    pub fn horizon(&self) -> Stamp {
        let books = self.books.lock();
        let guards = books.loading.values().flat_map(|key| &key.guards);
        guards.fold(self.last_cutoff.load(SeqCst), |horizon, &guard| horizon.min(guard))
    }

    /// Returns whether there may be more to forget.
    pub fn forget_some_cutoffs(&self, horizon: Stamp) -> bool {
        self.cutoffs.write().forget_some(horizon)
    }

    /// In bytes.
    pub fn cutoffs_size(&self) -> usize {
        self.cutoffs.read().size()
    }
}
