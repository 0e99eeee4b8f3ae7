//! What a cache does differently because Redis stands behind its memory.

use std::time::Duration;

use super::Tiers;

use crate::model::{Entry, Key, Life, Lifetime, Timestamp, Trust};
use crate::redis::Offer;

/// Redis hears of a sliding deadline this many times in each `expire_after_access`, at most.
const TOUCHES_PER_IDLE_TIME: u32 = 8;

impl Tiers {
    /// Marks an entry as one that no change before `time` can have outdated.
    pub fn known_as_of(&self, mut entry: Entry, key: &Key, time: Timestamp) -> Entry {
        entry.set_trust(self.trust(key, time));
        entry
    }

    fn trust(&self, key: &Key, as_of: Timestamp) -> Trust {
        Trust {
            shard: self.table.as_ref().map_or(0, |table| table.shard_of(key) as u8),
            as_of,
            is_in_redis: true,
        }
    }

    /// Redis keeps an entry a little longer than it knows it to be needed: its deadline lags.
    pub fn offer<'a>(&self, entry: &'a Entry) -> Option<Offer<'a>> {
        (!entry.is_tombstone()).then(|| Offer { entry, grace: self.grace(entry) })
    }

    fn grace(&self, entry: &Entry) -> Duration {
        self.rules.grace(entry.notes.as_deref()) + self.touch_interval()
    }

    /// Whether no change to this key, or to the rows of this list or search, can have gone unheard for long.
    pub fn vouches_for(&self, key: &Key, as_of: Timestamp, now: Timestamp) -> bool {
        let Some(table) = &self.table else { return true };
        let own = table.shard_of(key);
        let mut shards = if key.is_auxiliary() { table.shards_beside(key) } else { own..own + 1 };
        shards.all(|shard| {
            table.redis.vouches_for(Trust { shard: shard as u8, as_of, is_in_redis: true }, now)
        })
    }

    /// A read has used this entry, which puts off its `expire_after_access` in every tier.
    /// `entry` gives all of it, which is seldom needed.
    #[inline]
    pub fn note_access(
        &self,
        key: &Key,
        life: &Life,
        now: Timestamp,
        entry: impl FnOnce() -> Option<Entry>,
    ) {
        let Lifetime::For(idle) = self.rules.settings.expire_after_access else { return };
        let (before, mut cached) = (life.deadline(), *life);
        cached.set_deadline(now + idle);
        if cached.deadline() != before {
            self.memory.amend(key, life.id, |life| life.set_deadline(now + idle));
        }
        let Some(table) = self.table.as_ref().filter(|_| cached.trust().is_in_redis) else {
            return;
        };
        let step =
            |deadline: Timestamp| deadline.0 / (self.touch_interval().as_millis() as u64).max(1);
        if step(cached.deadline()) > step(before)
            && let Some(entry) = entry()
        {
            let (table, key, grace) = (table.clone(), key.clone(), self.grace(&entry));
            let entry = Entry { life: cached, ..entry };
            self.rules
                .context
                .spawn(async move { table.touch(&key, Offer { entry: &entry, grace }).await });
        }
    }

    fn touch_interval(&self) -> Duration {
        match self.rules.settings.expire_after_access {
            Lifetime::For(idle) => idle / TOUCHES_PER_IDLE_TIME,
            Lifetime::Forever => Duration::ZERO,
        }
    }

    /// Drops the copy of an entry that Redis no longer has just as it is. Returns whether it did.
    pub async fn verify(&self, key: &Key) -> bool {
        let (Some(table), Some(cached)) =
            (&self.table, self.memory.peek(key).filter(|cached| cached.trust().is_in_redis))
        else {
            return false;
        };
        let Ok(record) = table.get(key).await else { return false };
        let is_same = record.is_some_and(|record| {
            record.entry.id == cached.id && record.bytes.as_deref() == cached.bytes()
        });
        !is_same && self.memory.remove_unless(key, |entry| entry.id != cached.id)
    }
}
