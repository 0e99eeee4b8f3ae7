//! The memory tier: one store bounded in bytes, with a shelf in it for each cache.

mod cap;
mod cutoffs;
mod ledger;
mod shelf;
mod ticket;

use std::ops::Deref;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, Equivalent, OptionsBuilder, Weighter};

pub use cutoffs::Stamp;
use ledger::Ledger;
pub use shelf::Shelf;
pub use ticket::Ticket;

use crate::model::{CacheSpec, Entry, Key, Timestamp};

/// What an entry costs besides its key, value and tags: its records, the store's, and rounding.
const ENTRY_OVERHEAD: usize = 320;
const TAG_OVERHEAD: usize = 32;

type Store = Cache<Slot, Arc<Held>, BySize>;

pub struct Memory {
    store: Arc<Store>,
    ledgers: Mutex<Vec<Weak<Ledger>>>,
    next_shelf: AtomicU32,
}

impl Memory {
    pub fn new(max_size: usize, max_value_size: usize) -> Result<Self, quick_cache::OptionsError> {
        // An entry must fit in one shard, with room to spare.
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let shards = (max_size / max_value_size / 4).clamp(1, cores * 8);
        let options = OptionsBuilder::new()
            .shards(1 << shards.ilog2())
            .weight_capacity(max_size as u64)
            .build()?;
        let store = Cache::with_options(
            options,
            BySize,
            DefaultHashBuilder::default(),
            DefaultLifecycle::default(),
        );
        Ok(Self { store: Arc::new(store), ledgers: Mutex::default(), next_shelf: 0.into() })
    }

    /// A new, empty shelf.
    pub fn shelf(&self, spec: Arc<CacheSpec>) -> Shelf {
        let ledger = Arc::new(Ledger::new(self.next_shelf.fetch_add(1, Relaxed), spec));
        self.ledgers.lock().push(Arc::downgrade(&ledger));
        Shelf::new(self.store.clone(), ledger)
    }

    /// Frees expired and invalidated entries, then the cut-offs that no longer cover any.
    pub fn sweep(&self, now: Timestamp) {
        let mut horizons = Vec::new();
        self.ledgers.lock().retain(|ledger| {
            horizons.extend(ledger.upgrade().map(|ledger| (ledger.horizon(), ledger)));
            ledger.strong_count() > 0
        });
        self.store.retain(|slot, held| held.ledger.survives_sweep(&slot.key, held, now));
        for (horizon, ledger) in horizons {
            ledger.forget_cutoffs(horizon);
        }
    }
}

/// An entry in memory.
pub struct Held {
    entry: Entry,
    ledger: Arc<Ledger>,
    /// No hard cut-off up to this stamp covers it, and any soft one is marked on it.
    checked: AtomicU64,
    weight: u64,
}

impl Held {
    fn new(key: &Key, entry: Entry, ledger: Arc<Ledger>, as_of: Stamp) -> Self {
        let tags: usize = entry.tags.iter().map(|tag| tag.as_str().len() + TAG_OVERHEAD).sum();
        let weight = (ENTRY_OVERHEAD + key.as_str().len() + entry.size() + tags) as u64;
        ledger.entries.fetch_add(1, Relaxed);
        ledger.bytes.fetch_add(weight, Relaxed);
        Self { entry, ledger, checked: as_of.into(), weight }
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.ledger.entries.fetch_sub(1, Relaxed);
        self.ledger.bytes.fetch_sub(self.weight, Relaxed);
    }
}

impl Deref for Held {
    type Target = Entry;

    fn deref(&self) -> &Entry {
        &self.entry
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Slot {
    shelf: u32,
    key: Key,
}

#[derive(Hash)]
struct SlotRef<'a> {
    shelf: u32,
    key: &'a Key,
}

impl Equivalent<Slot> for SlotRef<'_> {
    fn equivalent(&self, slot: &Slot) -> bool {
        self.shelf == slot.shelf && *self.key == slot.key
    }
}

#[derive(Clone)]
struct BySize;

impl Weighter<Slot, Arc<Held>> for BySize {
    fn weight(&self, _: &Slot, held: &Arc<Held>) -> u64 {
        held.weight
    }
}
