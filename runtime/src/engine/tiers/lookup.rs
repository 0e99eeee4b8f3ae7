//! Finding an entry in the tiers.

use std::ops::Deref;

use bytes::Bytes;
use foldhash::HashSet;
use futures_util::FutureExt;

use super::{OwnCopies, Tiers};
use crate::engine::context::work_on;
use crate::engine::rules::{Priority, Refresh};
use crate::memory::{FillGuard, MemoryEntry};
use crate::model::{
    Answer, Entry, Error, Eviction, Key, Life, Source, Tags, Tier, Timestamp, Value,
};
use crate::redis::{Record, Table};

/// An entry that no hard invalidation covers. It may be expired or soft-invalidated.
#[derive(Clone)]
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

/// What answers a read, and the entry that it lives by: a key's own, or a list's mark.
pub struct Finding<T> {
    pub key: Key,
    pub found: Found,
    pub content: T,
}

impl Finding<Option<Value>> {
    pub fn of(key: &Key, found: Found) -> Self {
        Self { key: key.clone(), content: found.value(), found }
    }
}

impl<T> Finding<T> {
    pub fn answer(self, source: Source, now: Timestamp) -> Answer<T> {
        Answer { value: self.content, source, age: now.since(self.found.written()) }
    }
}

impl Tiers {
    /// A fault in Redis is a miss.
    pub async fn look_up(&self, key: &Key) -> Option<Found> {
        let now = self.rules.now();
        let in_memory = self.in_memory(key, now);
        let is_enough = !self.rules.settings.enabled
            || self.preloaded_without(key, now).is_some()
            || in_memory.as_ref().is_some_and(|found| self.rules.is_live(found, now));
        let Some(table) = self.table.as_ref().filter(|_| !is_enough) else { return in_memory };
        // Boxed, so that a read which ends in memory has a small future to move about.
        self.fetch(table, key, now).boxed().await.or_else(|| self.in_memory(key, self.rules.now()))
    }

    async fn fetch(&self, table: &Table, key: &Key, now: Timestamp) -> Option<Found> {
        let guard = self.memory.guard(key);
        self.adopt(self.in_redis(table, key).await?, &guard, now).await
    }

    /// A key's entry or a list's, unless it may be older than a write of this node's.
    pub(super) async fn in_redis(&self, table: &Table, key: &Key) -> Option<Record> {
        let own = OwnCopies::of(self.outbox.as_ref(), key);
        own.vet(table.get(key).await.ok()?).await
    }

    /// Likewise, for one who cannot do without Redis.
    pub(super) async fn latest_in_redis(
        &self,
        table: &Table,
        key: &Key,
    ) -> Result<Option<Record>, Error> {
        let own = OwnCopies::of(self.outbox.as_ref(), key);
        Ok(own.vet(table.latest(key).await?).await)
    }

    /// Counts as a use, for eviction.
    pub fn in_memory(&self, key: &Key, now: Timestamp) -> Option<Found> {
        self.trusted(self.rules.settings.enabled.then(|| self.memory.get(key))??, now)
    }

    /// Does not count as a use.
    pub fn peek(&self, key: &Key, now: Timestamp) -> Option<Found> {
        self.trusted(self.rules.settings.enabled.then(|| self.memory.peek(key))??, now)
    }

    fn trusted(&self, cached: MemoryEntry, now: Timestamp) -> Option<Found> {
        self.trusts(&cached, now).then_some(Found { cached, tier: Tier::Memory })
    }

    /// Whether no change to this copy in memory can have gone unheard for long.
    #[inline]
    pub fn trusts(&self, life: &Life, now: Timestamp) -> bool {
        self.table.as_ref().is_none_or(|table| table.redis.log.vouches_for(life.trust(), now))
    }

    /// Whether a hit on this live entry reloads it. A "no" is remembered for as long as it holds.
    pub fn refresh_needed(
        &self,
        key: &Key,
        entry: &MemoryEntry,
        now: Timestamp,
    ) -> Option<Priority> {
        match self
            .rules
            .is_refresh_check_due(entry, now)
            .then(|| self.rules.refresh(key, entry, now))?
        {
            Refresh::Now(priority) => Some(priority),
            Refresh::Later(due) => {
                self.memory.amend(key, entry.id, |life| life.refresh_due = due);
                None
            }
        }
    }

    /// The live value's times. It is no use of the entry, and copies nothing into memory.
    pub async fn inspect(&self, key: &Key) -> Option<Life> {
        let is_live = |entry: &Life| self.rules.is_live(entry, self.rules.now());
        match self.peek(key, self.rules.now()).filter(|found| is_live(found)) {
            Some(found) => found.has_value().then(|| *found.cached),
            None => self.latest(key).await.ok()?.map(|entry| entry.life),
        }
    }

    /// The live value as the last tier has it, as memory may lag.
    pub async fn latest(&self, key: &Key) -> Result<Option<Entry>, Error> {
        let entry = match &self.table {
            _ if !self.rules.settings.enabled => None,
            Some(table) => {
                let record = self.latest_in_redis(table, key).await?;
                record.and_then(|record| self.rules.examine(key, record.entry, record.bytes))
            }
            None => self.peek(key, self.rules.now()).map(|found| found.to_entry()),
        };
        Ok(entry
            .filter(|entry| entry.value.is_some() && self.rules.is_live(entry, self.rules.now())))
    }

    pub fn live_in_memory(&self, key: &Key, now: Timestamp) -> Option<Found> {
        self.in_memory(key, now).filter(|found| self.rules.is_live(found, now))
    }

    /// The mark of this key's partition, if that is preloaded. A key that it lacks has no row.
    pub fn preloaded(&self, key: &Key, now: Timestamp) -> Option<Found> {
        (self.rules.settings.eviction == Eviction::Preload)
            .then(|| self.live_in_memory(&key.list_key(&self.rules.spec), now))?
    }

    /// The mark of a preloaded list that shows that this key has no row.
    pub fn preloaded_without(&self, key: &Key, now: Timestamp) -> Option<Found> {
        self.preloaded(key, now).filter(|mark| !mark.members(|members| members.contains(key)))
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
        let mut entry =
            work_on(size, move || rules.examine(&key, record.entry, record.bytes)).await?;
        // Redis may not have heard yet of this node's last reads.
        let cached = self.memory.inspect(&guard.key, |cached| cached.life());
        if let Some(cached) = cached.filter(|cached| cached.id == entry.id) {
            entry.life.set_deadline(entry.life.deadline().max(cached.deadline()));
        }
        let (tags, is_live) = (Tags::Known(entry.tags.to_vec()), self.rules.is_live(&entry, asked));
        Some(Found {
            cached: guard.copy(self.known_as_of(entry, &guard.key, asked), &tags, is_live),
            tier: Tier::Redis,
        })
    }
}
