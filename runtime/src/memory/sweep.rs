//! Freeing expired and invalidated entries, a small part of the store at a time.

use std::sync::Arc;

use super::state::CacheState;
use super::store::{Cursor, Store};
use super::{MemoryCache, Stamp};
use crate::model::Timestamp;

/// One pass over the store. It frees entries, and then the cut-offs that no longer cover any.
pub struct Sweep {
    store: Arc<Store>,
    /// For each cache, the cut-offs up to which this pass sees all that they cover.
    horizons: Vec<(Arc<CacheState>, Stamp)>,
    cursor: Option<Cursor>,
}

impl Sweep {
    pub(super) fn begin(store: Arc<Store>) -> Self {
        store.tenants.retire_unused();
        let horizon = |state: Arc<CacheState>| {
            let horizon = state.horizon();
            (state, horizon)
        };
        let horizons = store.tenants.all().into_iter().map(horizon).collect();
        Self { store, horizons, cursor: Some(0) }
    }

    /// Looks at no more than some two thousand entries. False once the pass is over.
    pub fn step(&mut self, now: Timestamp) -> bool {
        if let Some(cursor) = self.cursor {
            self.cursor =
                self.store.sweep_part(cursor, |state, view| state.survives_sweep(view, now));
        } else if let Some((state, horizon)) = self.horizons.last() {
            let is_shrinking = MemoryCache::new(self.store.clone(), state.clone()).shrink_further();
            if !is_shrinking && !state.forget_some_cutoffs(*horizon) {
                self.horizons.pop();
            }
        }
        self.cursor.is_some() || !self.horizons.is_empty()
    }
}
