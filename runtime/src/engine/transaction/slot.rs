//! One entry in a revision: as it was read, and as it is to be.

use std::sync::Arc;

use bytes::Bytes;

use crate::engine::cache::Cache;
use crate::engine::commit::{Premise, Step};
use crate::engine::stats::Traffic;
use crate::engine::write::circumstances;
use crate::model::{
    Condition, Entry, EntryId, Error, Facts, Key, Life, NotStored, Skew, Timestamp,
};

/// An entry as the changes so far have left it. Only a live value counts as one.
pub struct Slot {
    pub(super) cache: Arc<Cache>,
    pub(super) key: Key,
    pub now: Timestamp,
    /// What was read, if anything was.
    basis: Option<(Option<EntryId>, Option<Entry>)>,
    /// What a read from the origin gave, which may not have been stored.
    loaded: Option<Bytes>,
    value: Option<Bytes>,
    /// None leaves it to the policy.
    end: Option<Timestamp>,
    pub(super) change: Option<Change>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Change {
    Lifetime,
    Value,
}

impl Slot {
    /// For an entry that is replaced unseen.
    pub(super) fn unread(cache: Arc<Cache>, key: Key) -> Self {
        let now = cache.rules.now();
        Self { cache, key, now, basis: None, loaded: None, value: None, end: None, change: None }
    }

    /// From the tier that has the last word.
    pub(super) async fn read(
        cache: Arc<Cache>,
        key: Key,
        loaded: Option<Bytes>,
    ) -> Result<Self, Error> {
        let read = || cache.tiers.previous(&key, cache.tiers.last());
        let basis = match read().await? {
            (None, _) if cache.reader.restore_early(&key).await => read().await?,
            basis => basis,
        };
        let slot = Self { basis: Some(basis), loaded, ..Self::unread(cache, key) };
        let live = slot.live();
        let value = live.and_then(|entry| Some(entry.value.as_ref()?.bytes.clone()));
        Ok(Self { value, end: live.map(|entry| entry.expires()), ..slot })
    }

    /// Of the live value that was read. Every write and every change of lifetime gives another.
    pub fn id(&self) -> Option<EntryId> {
        self.live().map(|entry| entry.id)
    }

    pub fn cached(&self) -> Option<&Bytes> {
        self.value.as_ref()
    }

    /// What a reader gets, cached or not.
    pub fn served(&self) -> Option<&Bytes> {
        self.cached().or(self.loaded.as_ref().filter(|_| self.change.is_none()))
    }

    /// When the cached value expires, if there is one.
    pub fn end(&self) -> Option<Timestamp> {
        let usual = || self.cache.settings.expire_after_write.end(self.now);
        self.value.as_ref().map(|_| self.end.unwrap_or_else(usual))
    }

    pub fn skew(&self) -> Skew {
        self.cache.rules.skew()
    }

    /// With the lifetime that the policy gives it.
    pub fn set(&mut self, value: Bytes) {
        (self.value, self.end, self.change) = (Some(value), None, Some(Change::Value));
    }

    /// With the lifetime of the value that it replaces, if there is one.
    pub fn replace(&mut self, value: Bytes) {
        (self.value, self.change) = (Some(value), Some(Change::Value));
    }

    /// Returns what was cached.
    pub fn remove(&mut self) -> Option<Bytes> {
        (self.end, self.change) = (None, Some(Change::Value));
        self.value.take()
    }

    /// A time that has come removes the value.
    pub fn end_at(&mut self, end: Timestamp) {
        match self.value {
            None => {}
            Some(_) if end <= self.now => _ = self.remove(),
            Some(_) => {
                (self.end, self.change) = (Some(end), self.change.max(Some(Change::Lifetime)))
            }
        }
    }

    fn previous(&self) -> Option<&Entry> {
        self.basis.as_ref()?.1.as_ref()
    }

    fn live(&self) -> Option<&Entry> {
        let rules = &self.cache.rules;
        self.previous().filter(|entry| rules.settings.enabled && rules.is_live(entry, self.now))
    }

    /// That the entry is still as it was read.
    pub(super) fn premise(&self) -> Option<Premise> {
        let condition = match (self.id(), self.change) {
            (Some(id), Some(Change::Lifetime)) => Condition::Is(id),
            _ => Condition::Unchanged(self.basis.as_ref()?.0),
        };
        let (cache, key) = (self.cache.tiers.clone(), self.key.clone());
        Some(Premise { test: cache.rules.test(condition), cache, key })
    }

    /// The write that it needs, and its line for a trace. The policy judges a new value.
    pub(super) async fn write(&self) -> Result<Option<(Step, Option<Traffic>)>, Error> {
        let (Cache { rules, tiers, writer, .. }, key) = (&*self.cache, &self.key);
        let unjudged = |entry| {
            let (cache, key) = (tiers.clone(), key.clone());
            (Step::Write { cache, key, entry, written: None, verdict: Ok(()), terms: None }, None)
        };
        let (mut step, traffic) = match (
            self.change,
            rules.check(self.value.clone().filter(|_| self.change == Some(Change::Value))).await?,
        ) {
            (None, _) => return Ok(None),
            // It keeps its age.
            (Some(Change::Lifetime), _) => unjudged(self.live().and_then(|old| {
                let aliases = rules.aliases_of(key, old.value.as_ref()?)?;
                Some(Entry {
                    life: Life::new(old.written(), old.expires()),
                    aliases,
                    ..old.clone()
                })
            })),
            (Some(Change::Value), None) => unjudged(None),
            (Some(Change::Value), value) => {
                let previous =
                    self.previous().filter(|_| rules.spec.hooks.reads_previous()).cloned();
                writer
                    .judge
                    .write_step(key.clone(), value, circumstances(Facts::default(), previous), None)
                    .await
            }
        };
        match (&mut step, self.end) {
            (Step::Write { verdict: Err(NotStored::KeptPrevious), .. }, _) => return Ok(None),
            (Step::Write { entry: Some(entry), .. }, Some(end)) => rules.end_at(entry, end),
            _ => {}
        }
        Ok(Some((step, traffic)))
    }
}
