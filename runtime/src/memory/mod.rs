//! The memory tier: one store bounded in bytes, with a shelf in it for each cache.

mod cap;
mod cutoffs;
mod held;
mod index;
mod ledger;
mod ranking;
mod roster;
mod shelf;
mod survey;
mod ticket;

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use quick_cache::{DefaultHashBuilder, Equivalent, Lifecycle, OptionsBuilder, Weighter};

pub use cutoffs::Stamp;
pub use held::Held;
use ledger::Ledger;
use roster::Roster;
pub use shelf::Shelf;
pub use survey::Survey;
pub use ticket::Ticket;

use crate::model::{CacheSpec, Key, Timestamp};

type Store = Cache<Slot, Arc<Held>, BySize, DefaultHashBuilder, NoteLosses>;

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
        let store = Cache::with_options(options, BySize, DefaultHashBuilder::default(), NoteLosses);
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

#[derive(Clone)]
struct NoteLosses;

impl Lifecycle<Slot, Arc<Held>> for NoteLosses {
    /// The evicted entries, which are freed once the store's lock is released.
    type RequestState = Vec<Arc<Held>>;

    fn on_evict(&self, evicted: &mut Vec<Arc<Held>>, _: Slot, held: Arc<Held>) {
        held.ledger.note_loss();
        evicted.push(held);
    }
}
