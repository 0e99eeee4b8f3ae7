//! A bound on one cache's number of entries.

use std::num::NonZeroUsize;

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use quick_cache::{DefaultHashBuilder, Lifecycle, OptionsBuilder, UnitWeighter};

use super::ranking::Ranking;
use crate::model::{Eviction, Key, Settings};

/// The settings that limit a number of entries.
#[derive(Clone, Copy, PartialEq)]
pub struct Bound {
    pub limit: NonZeroUsize,
    pub eviction: Eviction,
    /// In percent.
    pub keep_quota: u8,
    pub binds_lists: bool,
}

impl Bound {
    pub fn of(settings: &Settings) -> Option<Self> {
        let Settings { max_entries, eviction, keep_quota, hard_limit, .. } = *settings;
        Some(Self { limit: max_entries?, eviction, keep_quota, binds_lists: hard_limit })
    }
}

/// Ranks a cache's keys. The values stay in the common store, under its bound in bytes.
pub struct EntryCap {
    pub bound: Bound,
    keys: Keys,
}

/// The keys that count, in the order in which they would go.
enum Keys {
    Adaptive(Cache<Key, (), UnitWeighter, DefaultHashBuilder, CollectEvicted>),
    Ranked(Mutex<Ranking>),
}

impl EntryCap {
    pub fn new(bound: Bound) -> Self {
        if !matches!(bound.eviction, Eviction::Adaptive | Eviction::Preload) {
            return Self { bound, keys: Keys::Ranked(Mutex::default()) };
        }
        // One shard, so that the limit is exact.
        let options =
            OptionsBuilder::new().shards(1).weight_capacity(bound.limit.get() as u64).build();
        let options =
            options.expect("the options are constant but for a capacity, which may be any");
        Self {
            bound,
            keys: Keys::Adaptive(Cache::with_options(
                options,
                UnitWeighter,
                Default::default(),
                CollectEvicted,
            )),
        }
    }

    pub fn note_hit(&self, key: &Key) {
        match &self.keys {
            Keys::Adaptive(keys) => _ = keys.get(key),
            Keys::Ranked(ranking) => _ = ranking.lock().note_use(key),
        }
    }

    /// Returns the keys that must go to make room.
    pub fn admit(&self, key: &Key) -> Vec<Key> {
        match &self.keys {
            Keys::Adaptive(keys) => {
                let mut evicted = Vec::new();
                keys.insert_with_lifecycle(key.clone(), (), &mut evicted);
                evicted
            }
            Keys::Ranked(ranking) => ranking.lock().admit(key, self.bound),
        }
    }

    pub fn remove(&self, key: &Key) {
        match &self.keys {
            Keys::Adaptive(keys) => _ = keys.remove(key),
            Keys::Ranked(ranking) => ranking.lock().remove(key),
        }
    }
}

/// Hands evicted keys back to the caller.
#[derive(Clone)]
struct CollectEvicted;

impl Lifecycle<Key, ()> for CollectEvicted {
    type RequestState = Vec<Key>;

    fn on_evict(&self, evicted: &mut Vec<Key>, key: Key, (): ()) {
        evicted.push(key);
    }
}
