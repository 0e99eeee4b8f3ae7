//! "Commit if unchanged" for several entries: read them, decide, and write at one moment, or else try again.

use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::fast::FixedState;
use futures_util::future::try_join_all;
use tokio::sync::{Mutex, MutexGuard};

use super::slot::{Change, Slot};
use crate::engine::cache::Cache;
use crate::engine::commit::{Committed, Committer, Dependents, Premise, Step, Terms};
use crate::engine::tiers::Tries;
use crate::model::{Directives, EntryId, Error, Key, NotStored, Stored};

const TURNSTILES: usize = 1024;

/// An entry that a revision may look at or change.
pub struct Subject {
    pub cache: Arc<Cache>,
    pub key: Key,
    pub sight: Sight,
}

/// What a decision needs to know of an entry.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sight {
    /// It replaces the entry unseen.
    Nothing,
    Cached,
    /// What a read gives, which may load it.
    Served,
}

/// Makes changes that rest on what is cached. They never reach an origin.
pub struct Reviser {
    committer: Arc<Committer>,
    /// By a hash of the key. This node's revisions of one entry take turns, as all but one would have to try again.
    turnstiles: Vec<Mutex<()>>,
}

impl Subject {
    /// Whether they can be revised at one moment: always, except in several slots of a cluster.
    pub fn are_together(subjects: &[Self]) -> bool {
        let mut links = subjects
            .iter()
            .map(|one| one.cache.tiers.table.as_ref().map(|table| table.link_of(&one.key)));
        links.next().is_none_or(|first| links.all(|link| link == first))
    }

    fn is_read(&self) -> bool {
        self.sight > Sight::Nothing || self.cache.spec.hooks.reads_previous()
    }

    /// Counts as a read. Returns the value if the cache has an origin.
    async fn load(&self) -> Result<Option<Bytes>, Error> {
        if self.sight != Sight::Served {
            return Ok(None);
        }
        let answer = self.cache.reader.read(&self.key, Directives::default()).await?;
        Ok(answer.value.filter(|_| self.cache.origin.is_some()).map(|value| value.bytes))
    }

    async fn slot(&self, loaded: Option<Bytes>) -> Result<Slot, Error> {
        let (cache, key) = (self.cache.clone(), self.key.clone());
        if self.is_read() {
            Slot::read(cache, key, loaded).await
        } else {
            Ok(Slot::unread(cache, key))
        }
    }
}

impl Reviser {
    pub fn new(committer: Arc<Committer>) -> Self {
        Self { committer, turnstiles: (0..TURNSTILES).map(|_| Mutex::new(())).collect() }
    }

    /// Waits until a lone node's memory has no revision half made. If a later call returns the same, it has had none since.
    #[inline]
    pub fn settle(&self) -> u64 {
        self.committer.gate.pass()
    }

    /// `decide` gets a slot for each subject, perhaps more than once. No two subjects may be the same entry, and all
    /// must be [together](Subject::are_together). Also returns what became of the writes.
    pub async fn revise<T>(
        &self,
        subjects: &[Subject],
        decide: impl Fn(&mut [Slot]) -> T,
    ) -> Result<(T, Vec<Stored>), Error> {
        let loaded = try_join_all(subjects.iter().map(Subject::load)).await?;
        let patience =
            subjects.iter().map(|one| one.cache.settings.load_timeout).max().unwrap_or_default();
        let (_turns, mut tries) = (self.take_turns(subjects).await, Tries::new());
        loop {
            tries.begin(patience).await?;
            let reads = subjects.iter().zip(&loaded).map(|(one, loaded)| one.slot(loaded.clone()));
            let mut slots = try_join_all(reads).await?;
            let decision = decide(&mut slots);
            let Committed { outcomes, .. } = self.commit(&slots).await?;
            if !outcomes.contains(&Err(NotStored::ConditionUnmet)) {
                return Ok((decision, outcomes));
            }
        }
    }

    /// The id of the live value. No later read on this node gets an older one.
    pub async fn watch(&self, cache: Arc<Cache>, key: Key) -> Result<Option<EntryId>, Error> {
        let slot = Slot::read(cache, key, None).await?;
        if slot.cache.tiers.table.is_some() {
            slot.cache.tiers.memory.remove_unless(&slot.key, |copy| Some(copy.id) == slot.id());
        }
        Ok(slot.id())
    }

    /// In order, so that two revisions do not deadlock.
    async fn take_turns(&self, subjects: &[Subject]) -> Vec<MutexGuard<'_, ()>> {
        let place = |one: &Subject| FixedState::default().hash_one(&one.key) as usize % TURNSTILES;
        let mut turns = Vec::new();
        for place in BTreeSet::from_iter(subjects.iter().filter(|one| one.is_read()).map(place)) {
            turns.push(self.turnstiles[place].lock().await);
        }
        turns
    }

    async fn commit(&self, slots: &[Slot]) -> Result<Committed, Error> {
        let (mut steps, mut records) = (Vec::new(), Vec::new());
        for slot in slots {
            if let Some((step, traffic)) = slot.write().await? {
                steps.push(step);
                records.push((slot, traffic));
            }
        }
        let premises = Vec::from_iter(slots.iter().filter_map(Slot::premise));
        let dependents =
            Dependents::kept_if(slots.iter().all(|slot| slot.change != Some(Change::Value)));
        let committed = match &mut steps[..] {
            [] if premises.len() <= 1 => Committed::of(Vec::new()),
            // One entry's write can share a round trip with others.
            [Step::Write { terms, .. }] if slots.len() == 1 => {
                *terms = premises.first().map(|Premise { test, .. }| Terms::If(*test));
                self.committer.commit(steps, dependents).await?
            }
            _ => self.committer.commit_together(premises, steps, dependents).await?,
        };
        if !committed.outcomes.contains(&Err(NotStored::ConditionUnmet)) {
            records.into_iter().for_each(|(slot, traffic)| slot.cache.writer.judge.record(traffic));
        }
        Ok(committed)
    }
}
