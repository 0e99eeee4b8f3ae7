//! The caches that have entries in the store, by the small number that their records carry.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::RwLock;
use slab::Slab;

use super::state::CacheState;

/// Every cache that is in use, or still has entries.
#[derive(Default)]
pub struct Tenants(RwLock<Slab<Arc<CacheState>>>);

impl Tenants {
    pub fn add(&self, new: impl FnOnce(usize) -> CacheState) -> Arc<CacheState> {
        let mut states = self.0.write();
        let place = states.vacant_entry();
        let state = Arc::new(new(place.key()));
        place.insert(state).clone()
    }

    /// `id` is a record's, so its cache is there.
    pub fn with<T>(&self, id: usize, apply: impl FnOnce(&CacheState) -> T) -> T {
        apply(&self.0.read()[id])
    }

    pub fn get(&self, id: usize) -> Arc<CacheState> {
        self.0.read()[id].clone()
    }

    pub fn all(&self) -> Vec<Arc<CacheState>> {
        self.0.read().iter().map(|(_, state)| state.clone()).collect()
    }

    /// Frees the numbers of the caches that nobody holds and that have no entries.
    pub fn retire_unused(&self) {
        self.0
            .write()
            .retain(|_, state| Arc::strong_count(state) > 1 || state.bytes.load(Relaxed) > 0);
    }
}
