//! A bound on one shelf's number of entries.

use std::num::NonZeroUsize;

use quick_cache::sync::Cache;
use quick_cache::{DefaultHashBuilder, Lifecycle, OptionsBuilder, UnitWeighter};

use crate::model::Key;

/// Ranks a shelf's keys. The values stay in the common store, under its bound in bytes.
pub struct EntryCap {
    pub limit: NonZeroUsize,
    keys: Cache<Key, (), UnitWeighter, DefaultHashBuilder, CollectEvicted>,
}

impl EntryCap {
    pub fn new(limit: NonZeroUsize) -> Self {
        // One shard, so that the limit is exact.
        let options = OptionsBuilder::new().shards(1).weight_capacity(limit.get() as u64).build();
        let options =
            options.expect("the options are constant but for a capacity, which may be any");
        Self {
            limit,
            keys: Cache::with_options(options, UnitWeighter, Default::default(), CollectEvicted),
        }
    }

    pub fn note_hit(&self, key: &Key) {
        self.keys.get(key);
    }

    /// Returns the keys that must go to make room.
    pub fn admit(&self, key: &Key) -> Vec<Key> {
        let mut evicted = Vec::new();
        self.keys.insert_with_lifecycle(key.clone(), (), &mut evicted);
        evicted
    }

    pub fn remove(&self, key: &Key) {
        self.keys.remove(key);
    }
}

#[derive(Clone)]
struct CollectEvicted;

impl Lifecycle<Key, ()> for CollectEvicted {
    type RequestState = Vec<Key>;

    fn on_evict(&self, evicted: &mut Vec<Key>, key: Key, (): ()) {
        evicted.push(key);
    }
}
