//! The memory tier: one store bounded in bytes, with a cache in it for each cache.

mod cache;
mod cap;
mod cutoffs;
mod entry;
mod fill_guard;
mod index;
mod list_members;
mod ranking;
mod scan_guard;
mod state;
mod store;

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

pub use cache::MemoryCache;
pub use cutoffs::Stamp;
use entry::Extras;
pub use entry::MemoryEntry;
pub use fill_guard::FillGuard;
use list_members::ListMembers;
pub use scan_guard::ScanGuard;
use state::CacheState;
use store::Store;

use crate::model::{CacheSpec, Timestamp};

/// The memory tier of a node.
pub struct Memory {
    store: Arc<Store>,
    states: Mutex<Vec<Weak<CacheState>>>,
    next_id: AtomicU32,
}

impl Memory {
    pub fn new(max_size: usize, max_value_size: usize) -> Self {
        Self {
            store: Store::new(max_size, max_value_size).into(),
            states: Mutex::default(),
            next_id: 0.into(),
        }
    }

    /// A new, empty cache.
    pub fn new_cache(&self, spec: Arc<CacheSpec>) -> MemoryCache {
        let state = Arc::new(CacheState::new(self.next_id.fetch_add(1, Relaxed), spec));
        self.states.lock().push(Arc::downgrade(&state));
        MemoryCache::new(self.store.clone(), state)
    }

    /// Frees expired and invalidated entries, then the cut-offs that no longer cover any.
    pub fn sweep(&self, now: Timestamp) {
        let mut horizons = Vec::new();
        self.states.lock().retain(|state| {
            horizons.extend(state.upgrade().map(|state| (state.horizon(), state)));
            state.strong_count() > 0
        });
        self.store.retain(|cached| cached.state().survives_sweep(cached, now));
        for (horizon, state) in horizons {
            state.forget_cutoffs(horizon);
        }
    }
}
