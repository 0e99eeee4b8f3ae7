//! Finding an entry in the tiers.

use std::ops::Deref;

use bytes::Bytes;
use foldhash::HashSet;

use super::Tiers;
use crate::engine::context::work_on;
use crate::memory::{FillGuard, MemoryEntry};
use crate::model::{Eviction, Key, Tags, Tier, Timestamp};
use crate::redis::Record;

/// An entry that no hard invalidation covers. It may be expired or soft-invalidated.
pub struct Found {
    pub cached: MemoryEntry,
    pub tier: Tier,
}

impl Found {
    /// The keys of the list that this entry marks as whole.
    pub fn members<T>(&self, read: impl FnOnce(&HashSet<Key>) -> T) -> T {
        match self.cached.list_members() {
            Some(list_members) => read(&list_members.lock().members),
            None => read(&HashSet::default()),
        }
    }
}

impl Deref for Found {
    type Target = MemoryEntry;

    fn deref(&self) -> &MemoryEntry {
        &self.cached
    }
}

impl Tiers {
    /// A fault in Redis is a miss.
    pub async fn look_up(&self, key: &Key) -> Option<Found> {
        let now = self.rules.now();
        let in_memory = self.in_memory(key, now);
        let is_enough = !self.rules.settings.enabled
            || self.is_known_absent(key, now)
            || in_memory.as_ref().is_some_and(|found| self.rules.is_live(found, now));
        let Some(table) = self.table.as_ref().filter(|_| !is_enough) else { return in_memory };
        let guard = self.memory.guard(key);
        if let Ok(Some(record)) = table.get(key).await
            && let Some(found) = self.adopt(record, &guard, now).await
        {
            return Some(found);
        }
        self.in_memory(key, self.rules.now())
    }

    pub fn in_memory(&self, key: &Key, now: Timestamp) -> Option<Found> {
        let cached = self.rules.settings.enabled.then(|| self.memory.get(key))??;
        let is_trusted =
            self.table.as_ref().is_none_or(|table| table.redis.vouches_for(cached.trust(), now));
        is_trusted.then_some(Found { cached, tier: Tier::Memory })
    }

    pub fn live_in_memory(&self, key: &Key, now: Timestamp) -> Option<Found> {
        self.in_memory(key, now).filter(|found| self.rules.is_live(found, now))
    }

    /// The mark of this key's partition, if that is preloaded. A key that it lacks has no row.
    pub fn preloaded(&self, key: &Key, now: Timestamp) -> Option<Found> {
        (self.rules.settings.eviction == Eviction::Preload)
            .then(|| self.live_in_memory(&key.list_key(&self.rules.spec), now))?
    }

    /// Whether a preloaded list shows that this key has no row.
    pub fn is_known_absent(&self, key: &Key, now: Timestamp) -> bool {
        self.preloaded(key, now).is_some_and(|mark| !mark.members(|members| members.contains(key)))
    }

    /// Copies what Redis answered into memory. None if it is no value of this cache.
    pub async fn adopt(
        &self,
        record: Record,
        guard: &FillGuard,
        asked: Timestamp,
    ) -> Option<Found> {
        let (rules, key, size) =
            (self.rules.clone(), guard.key.clone(), record.bytes.as_ref().map_or(0, Bytes::len));
        let entry = work_on(size, move || rules.examine(&key, record.entry, record.bytes)).await?;
        // Redis may not have heard yet of this node's last reads.
        if let Some(cached) = self.memory.peek(&guard.key).filter(|cached| cached.id == entry.id) {
            entry.set_deadline(entry.deadline().max(cached.deadline()));
        }
        let (tags, is_live) = (Tags::Known(entry.tags.to_vec()), self.rules.is_live(&entry, asked));
        Some(Found {
            cached: guard.copy(self.known_as_of(entry, &guard.key, asked), &tags, is_live),
            tier: Tier::Redis,
        })
    }
}
