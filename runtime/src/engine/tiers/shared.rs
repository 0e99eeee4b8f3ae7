//! What a cache does differently because Redis stands behind its memory.

use std::sync::Arc;
use std::time::Duration;

use crate::engine::cache::Cache;
use crate::memory::MemoryEntry;
use crate::model::{Entry, Key, Lifetime, Timestamp, Trust};
use crate::redis::Offer;

/// Redis hears of a sliding deadline this many times in each `expire_after_access`, at most.
const TOUCHES_PER_IDLE_TIME: u32 = 8;

impl Cache {
    /// Marks an entry as one that no change before `time` can have outdated.
    pub fn known_as_of(&self, mut entry: Entry, key: &Key, time: Timestamp) -> Entry {
        entry.set_trust(self.trust(key, time));
        entry
    }

    pub fn trust(&self, key: &Key, as_of: Timestamp) -> Trust {
        Trust {
            shard: self.table.as_ref().map_or(0, |table| table.shard_of(key) as u8),
            as_of,
            is_in_redis: true,
        }
    }

    /// Redis keeps an entry a little longer than it knows it to be needed: its deadline lags.
    pub fn offer<'a>(&self, entry: &'a Entry) -> Option<Offer<'a>> {
        (!entry.is_tombstone())
            .then(|| Offer { entry, grace: self.settings.grace() + self.touch_interval() })
    }

    pub fn share_deadline(self: &Arc<Self>, key: &Key, cached: &MemoryEntry, before: Timestamp) {
        let Some(table) = &self.table else { return };
        let step =
            |deadline: Timestamp| deadline.0 / (self.touch_interval().as_millis() as u64).max(1);
        if step(cached.deadline()) > step(before) {
            let (cache, table, key, cached) =
                (self.clone(), table.clone(), key.clone(), cached.clone());
            self.node.spawn(async move {
                table.touch(&key, cache.offer(&cached.to_entry())?).await.ok()
            });
        }
    }

    fn touch_interval(&self) -> Duration {
        match self.settings.expire_after_access {
            Lifetime::For(idle) => idle / TOUCHES_PER_IDLE_TIME,
            Lifetime::Forever => Duration::ZERO,
        }
    }

    /// Drops the copy of an entry that Redis no longer has just as it is. Returns whether it did.
    pub async fn verify(&self, key: &Key) -> bool {
        let (Some(table), Some(cached)) =
            (&self.table, self.state.memory.peek(key).filter(|cached| cached.trust().is_in_redis))
        else {
            return false;
        };
        let Ok(record) = table.get(key).await else { return false };
        let is_same = record.is_some_and(|record| {
            record.entry.id == cached.id && record.bytes.as_deref() == cached.bytes()
        });
        !is_same && self.state.memory.remove_unless(key, |entry| entry.id != cached.id)
    }
}
