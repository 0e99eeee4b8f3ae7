//! Finding an entry in the tiers.

use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashSet;
use futures_util::FutureExt;

use crate::engine::cache::Cache;
use crate::engine::node::work_on;
use crate::engine::stats::{Event, Traffic};
use crate::memory::{FillGuard, MemoryEntry};
use crate::model::{Answer, Entry, Key, Lifetime, Source, Tags, Tier, Timestamp};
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

impl Cache {
    /// The entry that answers a read and its age, if memory has it and nothing more is to be decided.
    pub fn hit(self: &Arc<Self>, key: &Key, now: Timestamp) -> Option<(MemoryEntry, Duration)> {
        let sample = self.counters().next_sample_weight().map(|weight| (Instant::now(), weight));
        let found =
            self.live_in_memory(key, now).filter(|found| !self.is_refresh_check_due(found, now))?;
        let age = self.note_hit(key, &found, now);
        if let Some((began, weight)) = sample {
            self.counters().read_time.note(began.elapsed(), weight);
        }
        Some((found.cached, age))
    }

    /// A fault in Redis is a miss.
    pub async fn look_up(self: &Arc<Self>, key: &Key) -> Option<Found> {
        match self.look_in_tiers(key).await {
            None if self.archive.is_some() && self.restore_early(key).boxed().await => {
                self.look_in_tiers(key).await
            }
            found => found,
        }
    }

    async fn look_in_tiers(self: &Arc<Self>, key: &Key) -> Option<Found> {
        let now = self.node.clock.now();
        let in_memory = self.in_memory(key, now);
        let is_enough = !self.settings.enabled
            || self.is_known_absent(key, now)
            || in_memory.as_ref().is_some_and(|found| self.is_live(found, now));
        let Some(table) = self.table.as_ref().filter(|_| !is_enough) else { return in_memory };
        let guard = self.state.memory.guard(key);
        if let Ok(Some(record)) = table.get(key).await
            && let Some(found) = self.adopt(record, &guard, now).await
        {
            return Some(found);
        }
        self.in_memory(key, self.node.clock.now())
    }

    pub fn in_memory(&self, key: &Key, now: Timestamp) -> Option<Found> {
        let cached = self.settings.enabled.then(|| self.state.memory.get(key))??;
        let is_trusted =
            self.table.as_ref().is_none_or(|table| table.redis.vouches_for(cached.trust(), now));
        is_trusted.then_some(Found { cached, tier: Tier::Memory })
    }

    pub fn live_in_memory(&self, key: &Key, now: Timestamp) -> Option<Found> {
        self.in_memory(key, now).filter(|found| self.is_live(found, now))
    }

    /// Whether a preloaded list shows that this key has no row.
    pub fn is_known_absent(&self, key: &Key, now: Timestamp) -> bool {
        self.preloaded(key, now).is_some_and(|mark| !mark.members(|members| members.contains(key)))
    }

    /// Copies what Redis answered into memory. None if it is no value of this cache.
    pub async fn adopt(
        self: &Arc<Self>,
        record: Record,
        guard: &FillGuard,
        asked: Timestamp,
    ) -> Option<Found> {
        let (cache, key, size) =
            (self.clone(), guard.key.clone(), record.bytes.as_ref().map_or(0, Bytes::len));
        let entry = work_on(size, move || cache.examine(&key, record.entry, record.bytes)).await?;
        // Redis may not have heard yet of this node's last reads.
        if let Some(cached) =
            self.state.memory.peek(&guard.key).filter(|cached| cached.id == entry.id)
        {
            entry.set_deadline(entry.deadline().max(cached.deadline()));
        }
        let (tags, is_live) = (Tags::Known(entry.tags.to_vec()), self.is_live(&entry, asked));
        Some(Found {
            cached: guard.copy(self.known_as_of(entry, &guard.key, asked), &tags, is_live),
            tier: Tier::Redis,
        })
    }

    /// Gives a stored entry its value and aliases. None if the bytes are no value of this cache.
    pub fn examine(&self, key: &Key, mut entry: Entry, bytes: Option<Bytes>) -> Option<Entry> {
        if let Some(bytes) = bytes {
            let value = self.spec.check_value(&bytes, self.limits()).ok()?;
            (entry.aliases, entry.value) = (self.aliases_of(key, &value)?, Some(value));
        }
        Some(entry)
    }

    /// Answers with a live entry.
    pub fn serve(self: &Arc<Self>, key: &Key, found: &Found, now: Timestamp) -> Answer {
        self.note_hit(key, found, now);
        found.answer(Source::Hit(found.tier), now)
    }

    /// Counts an access to a live entry, and returns its age.
    fn note_hit(self: &Arc<Self>, key: &Key, found: &Found, now: Timestamp) -> Duration {
        if let Lifetime::For(idle) = self.settings.expire_after_access {
            let before = found.deadline();
            found.set_deadline(now + idle);
            self.share_deadline(key, &found.cached, before);
        }
        self.note(match found.tier {
            Tier::Memory => Event::MemoryHit,
            Tier::Redis => Event::RedisHit,
        });
        self.record(|| Traffic::Hit(key.clone(), found.value()));
        let age = now.since(found.written());
        if self.settings.audit > 0.0 {
            self.audit_by_chance(key, found, age);
        }
        age
    }
}
