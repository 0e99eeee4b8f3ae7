//! The memory tier: one store bounded in bytes, with a shelf in it for each cache.

mod cap;
mod cutoffs;
mod held;
mod index;
mod ledger;
mod ranking;
mod roster;
mod shelf;
mod store;
mod survey;
mod ticket;

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

pub use cutoffs::Stamp;
use held::Extras;
pub use held::Held;
use ledger::Ledger;
use roster::Roster;
pub use shelf::Shelf;
use store::Store;
pub use survey::Survey;
pub use ticket::Ticket;

use crate::model::{CacheSpec, Timestamp};

pub struct Memory {
    store: Arc<Store>,
    ledgers: Mutex<Vec<Weak<Ledger>>>,
    next_shelf: AtomicU32,
}

impl Memory {
    pub fn new(max_size: usize, max_value_size: usize) -> Self {
        Self {
            store: Store::new(max_size, max_value_size).into(),
            ledgers: Mutex::default(),
            next_shelf: 0.into(),
        }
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
        self.store.retain(|held| held.ledger().survives_sweep(held, now));
        for (horizon, ledger) in horizons {
            ledger.forget_cutoffs(horizon);
        }
    }
}
