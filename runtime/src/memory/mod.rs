//! The memory tier: one store bounded in bytes, with a cache in it for each cache.

mod cache;
mod cap;
mod capped_keys;
mod cutoffs;
mod entry;
mod extras;
mod fill_guard;
mod index;
mod list_members;
mod overhead;
mod record;
mod scan_guard;
mod shard;
mod state;
mod store;
mod sweep;
mod table;
mod tenants;

use std::sync::Arc;

pub use cache::MemoryCache;
pub use cutoffs::Stamp;
pub use entry::{EntryView, MemoryEntry};
pub use fill_guard::FillGuard;
use list_members::ListMembers;
pub use overhead::Charge;
pub use scan_guard::ScanGuard;
use state::CacheState;
use store::Store;
pub use sweep::Sweep;

use crate::model::CacheSpec;

/// A sweep is due at once when cut-offs take this share of the bound.
const CUTOFF_SHARE: usize = 32;

/// The memory tier of a node.
pub struct Memory {
    store: Arc<Store>,
    max_size: usize,
}

impl Memory {
    pub fn new(max_size: usize, max_value_size: usize) -> Self {
        Self { store: Store::new(max_size, max_value_size).into(), max_size }
    }

    /// A new, empty cache.
    pub fn new_cache(&self, spec: Arc<CacheSpec>) -> MemoryCache {
        let Store { tenants, overhead, .. } = &*self.store;
        MemoryCache::new(self.store.clone(), tenants.add(|id| CacheState::new(id, spec, overhead)))
    }

    /// For memory that is held elsewhere, and counts towards the bound.
    pub fn new_charge(&self) -> Charge {
        Charge::new(self.store.overhead.clone())
    }

    pub fn begin_sweep(&self) -> Sweep {
        Sweep::begin(self.store.clone())
    }

    /// Whether invalidations have piled up, which only a sweep frees.
    pub fn needs_sweep(&self) -> bool {
        let cutoffs: usize =
            self.store.tenants.all().iter().map(|state| state.cutoffs_size()).sum();
        cutoffs > self.max_size / CUTOFF_SHARE
    }
}
