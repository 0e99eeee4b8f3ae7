//! What a cache does differently because Redis stands behind its memory.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Tiers;
use crate::engine::context::work_on;

use crate::memory::MemoryEntry;
use crate::model::{Entry, Key, Life, Lifetime, Timestamp, Trust};
use crate::redis::{Offer, Specimen};

/// Redis hears of a sliding deadline this many times in each `expire_after_access`, at most.
const TOUCHES_PER_IDLE_TIME: u32 = 8;
/// Redis hashes the values, and others wait meanwhile.
const MAX_BYTES_PER_COMPARISON: usize = 512 << 10;
const MAX_KEYS_PER_COMPARISON: usize = 256;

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
            table.redis.log.vouches_for(Trust { shard: shard as u8, as_of, is_in_redis: true }, now)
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

    /// Drops the copies of the entries that have been edited in Redis since then, and returns their keys.
    pub async fn verify(self: &Arc<Self>, keys: &[Key], since: Instant) -> Vec<Key> {
        let Some(table) = &self.table else { return Vec::new() };
        let (mut keys, mut dropped) = (keys.iter().peekable(), Vec::new());
        while keys.peek().is_some() {
            let (mut copies, mut size) = (Vec::new(), 0);
            while size < MAX_BYTES_PER_COMPARISON
                && copies.len() < MAX_KEYS_PER_COMPARISON
                && let Some(key) = keys.next()
            {
                let Some(cached) =
                    self.memory.peek(key).filter(|cached| cached.trust().is_in_redis)
                else {
                    continue;
                };
                size += cached.size();
                copies.push((key.clone(), cached));
            }
            let hashing = table.clone();
            let specimen = move |(key, cached): (Key, MemoryEntry)| {
                hashing.specimen(key, cached.id, cached.bytes())
            };
            let mut specimens =
                work_on(size, || Vec::from_iter(copies.into_iter().map(specimen))).await;
            for Specimen { key, id, .. } in
                table.find_edited(&mut specimens, since).await.unwrap_or_default()
            {
                dropped.extend(
                    self.memory.remove_unless(key, |entry| entry.id != *id).then(|| key.clone()),
                );
            }
        }
        dropped
    }
}
