//! A bound on one cache's number of entries.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use super::capped_keys::{CappedKeys, Victims};
use super::overhead::{Charge, Overhead};
use super::table::Usage;
use crate::model::{Cost, Eviction, Settings};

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

    /// Of two entries, the one with the lower merit goes first.
    pub fn merit(&self, Usage { uses, idle_time, cost }: Usage) -> (Cost, u8, u32) {
        let counts_uses = !matches!(self.eviction, Eviction::Lru | Eviction::Forget);
        let cost = if matches!(self.eviction, Eviction::Adaptive | Eviction::Preload) {
            cost
        } else {
            Cost::default()
        };
        (cost, if counts_uses { uses } else { 0 }, u32::MAX - idle_time)
    }
}

/// Ranks a cache's keys by their hashes, if it has a bound. The entries stay in the common store, under its bound in bytes.
pub struct EntryCap {
    /// Spares a cache with no bound the lock.
    is_on: AtomicBool,
    keys: Mutex<Option<CappedKeys>>,
    overhead: Arc<Overhead>,
}

impl EntryCap {
    pub fn new(overhead: Arc<Overhead>) -> Self {
        Self { is_on: false.into(), keys: Mutex::default(), overhead }
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub fn bound(&self) -> Option<Bound> {
        self.keys.lock().as_ref().map(|keys| keys.bound)
    }

    /// Begins anew, with no keys.
    pub fn reset(&self, bound: Option<Bound>) {
        let keys = bound.map(|bound| CappedKeys::new(bound, Charge::new(self.overhead.clone())));
        let _old = std::mem::replace(&mut *self.keys.lock(), keys);
        self.is_on.store(bound.is_some(), Relaxed);
    }

    /// A hit does not wait for another. Losing a few barely changes a ranking.
    #[inline]
    pub fn note_read(&self, hash: u64) {
        if self.is_on()
            && let Some(Some(keys)) = self.keys.try_lock().as_deref_mut()
        {
            keys.note_read(hash);
        }
    }

    /// Returns the keys that must go to make room.
    pub fn admit(&self, hash: u64, cost: Cost, is_listed: bool) -> Victims {
        match &mut *self.keys.lock() {
            Some(keys) if is_listed && !keys.bound.binds_lists => keys.remove(hash),
            Some(keys) => return keys.admit(hash, cost),
            None => {}
        }
        Victims::new()
    }

    /// The next keys to go from a cache that is shrinking to its quota. None if it is not.
    pub fn shrink_further(&self) -> Option<Victims> {
        self.keys.lock().as_mut()?.shrink_further()
    }

    #[inline]
    pub fn remove(&self, hash: impl FnOnce() -> u64) {
        if self.is_on()
            && let Some(keys) = &mut *self.keys.lock()
        {
            keys.remove(hash());
        }
    }
}
