//! The permit to load one key, and the right to store the result.

use std::sync::Arc;

use bytes::Bytes;
use tokio::time::timeout;

use super::claim::Claim;
use super::flight::Leader;
use super::limiter::LoadSlot;
use crate::engine::cache::Cache;
use crate::engine::rules::Admitted;
use crate::engine::stats::{Event, Stopwatch, Traffic};
use crate::model::{
    Answer, ClaimId, Error, Forwarded, Key, LoadError, NotStored, Source, Stored, Timestamp,
};

/// Consumed by storing or failing. If it is dropped, a waiting reader takes over.
pub struct FillPermit {
    // Dropped first, so that the reader who takes over finds the claim already on its way out.
    claim: Option<Box<Claim>>,
    slot: Option<LoadSlot>,
    leader: Leader,
    began: Timestamp,
    _timing: Stopwatch,
}

impl FillPermit {
    pub fn new(leader: Leader, slot: Option<LoadSlot>, claim: Option<Claim>) -> Self {
        leader.cache.stats.note(Event::Load);
        Self {
            claim: claim.map(Box::new),
            slot,
            began: leader.cache.rules.now(),
            _timing: leader.cache.stats.counters.load_time.start(),
            leader,
        }
    }

    pub fn cache(&self) -> &Arc<Cache> {
        &self.leader.cache
    }

    pub fn key(&self) -> &Key {
        &self.leader.load.key
    }

    pub fn claim_id(&self) -> Option<ClaimId> {
        self.claim.as_ref().map(|claim| claim.id)
    }

    /// Bounds a loader by `load_timeout`.
    pub async fn in_time<T>(
        &self,
        loading: impl Future<Output = Result<T, LoadError>>,
    ) -> Result<T, LoadError> {
        timeout(self.cache().rules.settings.load_timeout, loading)
            .await
            .map_err(|_| self.cache().timed_out())?
    }

    pub async fn ask_origin(self) -> Result<Answer, Error> {
        let cache = self.cache().clone();
        let Some(origin) = &cache.origin else { return Ok(Answer::UNCACHED) };
        let loaded = self.in_time(async { Ok(origin.read(self.key()).await?) }).await;
        self.conclude(loaded).await
    }

    /// Takes the origin's answer. Its failure is shared with the waiters.
    pub async fn conclude(self, loaded: Result<Option<Bytes>, LoadError>) -> Result<Answer, Error> {
        let cache = self.cache().clone();
        let failure = match loaded {
            Ok(bytes) => match cache.rules.admit(self.key(), bytes).await {
                Ok(admitted) => return Ok(self.store(admitted).await.0),
                Err(unusable) => LoadError::failed(format!("the origin sent a {unusable}")),
            },
            Err(failure) => failure,
        };
        let load = self.leader.load.clone();
        cache.stats.note_fault(Event::LoadFailure, &failure);
        drop((self.claim, self.slot));
        self.leader.crash(failure.clone());
        cache.recover(&load, failure).await
    }

    /// Takes the loaded bytes, or none if there is no such value.
    pub async fn fulfil(self, bytes: Option<Bytes>) -> Result<Stored, Error> {
        let admitted = self.cache().rules.admit(self.key(), bytes).await?;
        Ok(self.store(admitted).await.1)
    }

    /// The caller's own loader failed. A waiter's may not, so one of them takes over.
    pub async fn fail(self, failure: LoadError) -> Result<Answer, Error> {
        let (cache, load) = (self.cache().clone(), self.leader.load.clone());
        cache.stats.note_fault(Event::LoadFailure, &failure);
        drop(self);
        cache.recover(&load, failure).await
    }

    async fn store(self, admitted: Admitted) -> (Answer, Stored) {
        let (cache, was_missing) = (
            self.cache().clone(),
            self.leader.load.why == Forwarded::Miss && admitted.value.is_some(),
        );
        let stored = self.land(admitted).await;
        if was_missing {
            cache.committer.note_new_row(&cache.tiers).await;
        }
        stored
    }

    /// A result that is kept out still removes the entry that it has outdated.
    async fn land(self, Admitted { value, tags, entry, verdict }: Admitted) -> (Answer, Stored) {
        let Self { claim, leader, began, slot: _slot, _timing } = self;
        let (cache, load) = (leader.cache.clone(), leader.load.clone());
        cache.stats.record(|| Traffic::Loaded(load.key.clone(), value.clone()));
        let entry = entry.map(|entry| cache.tiers.known_as_of(entry, &load.key, began));
        let answer = |stored: Stored| {
            tracing::debug!(cache = cache.rules.spec.name, key = %load.key, why = ?load.why, ?stored, "loaded");
            (Answer::new(value, Source::Loaded { why: load.why, stored, collapsed: false }), stored)
        };

        if let Some(claim) = claim {
            // Redis judges all that happened before the fill, and this guard all that happens after.
            let (guard, offered) = (cache.tiers.memory.guard(&load.key), cache.rules.now());
            let fence = [tags.known(), &leader.guard().earlier_tags].concat();
            let offer = entry.as_ref().and_then(|entry| cache.tiers.offer(entry));
            let filled = claim.table.fill(&load.key, claim.id, offer, &fence, false).await;
            claim.settle();
            match filled {
                Ok(Some(Ok(()))) => {
                    let (answer, stored) = answer(verdict);
                    leader.land(&answer, &tags, offered);
                    _ = guard.commit(entry);
                    return (answer, stored);
                }
                Ok(Some(Err(NotStored::Superseded)) | None) => {
                    let (answer, stored) = answer(Err(NotStored::Superseded));
                    leader.land_outdated(&answer);
                    return (answer, stored);
                }
                Ok(Some(Err(_))) | Err(_) => {}
            }
        }
        let (answer, stored) =
            answer(load.may_store().and_then(|()| leader.guard().fill(entry, &tags)).and(verdict));
        leader.land(&answer, &tags, began);
        (answer, stored)
    }
}
