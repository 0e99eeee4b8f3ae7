//! Loading and storing one key.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;

use super::flight::Flights;
use super::permit::{FillPermit, Loadable, Prepared};
use super::state::LoadState;
use crate::engine::rules::Admitted;
use crate::engine::stats::Traffic;
use crate::model::{Answer, Error, Forwarded, Key, LoadError, NotStored, Source, Stored, Value};

impl Loadable for Key {
    type Permit = FillPermit;

    fn flights(state: &LoadState) -> &Arc<Flights<Option<Value>>> {
        &state.keys
    }

    async fn open(permit: FillPermit) -> Result<Prepared<Self>, Error> {
        let Some(outbox) = &permit.tiers().outbox else { return Ok(Prepared::Ready(permit)) };
        match outbox.unflushed(permit.load.key()).await? {
            Some(write) => permit.conclude(Ok(write.bytes)).boxed().await.map(Prepared::Needless),
            None => Ok(Prepared::Ready(permit)),
        }
    }

    async fn ask_origin(permit: FillPermit) -> Result<Answer, Error> {
        let Some(origin) = &permit.ends.origin else {
            return Ok(Answer::new(None, Source::Uncached));
        };
        let loaded = permit.in_time(async { Ok(origin.read(permit.load.key()).await?) }).await;
        permit.conclude(loaded).await
    }
}

impl FillPermit {
    /// Takes the origin's answer. Its failure is shared with the waiters.
    pub async fn conclude(self, loaded: Result<Option<Bytes>, LoadError>) -> Result<Answer, Error> {
        let failure = match loaded {
            Ok(bytes) => match self.tiers().rules.admit(self.load.key(), bytes).await {
                Ok(admitted) => return Ok(self.store(admitted).await.0),
                Err(unusable) => LoadError::failed(format!("the origin sent a {unusable}")),
            },
            Err(failure) => failure,
        };
        self.fail_for_all(failure).await
    }

    /// Takes the loaded bytes, or none if there is no such value.
    pub async fn fulfil(self, bytes: Option<Bytes>) -> Result<Stored, Error> {
        let admitted = self.tiers().rules.admit(self.load.key(), bytes).await?;
        Ok(self.store(admitted).await.1)
    }

    async fn store(self, admitted: Admitted) -> (Answer, Stored) {
        let was_missing = self.load.why == Forwarded::Miss && admitted.value.is_some();
        let ends = self.ends.clone();
        let stored = self.land(admitted).await;
        if was_missing {
            ends.committer.note_new_row(&ends.tiers).await;
        }
        stored
    }

    /// A result that is kept out still removes the entry that it has outdated.
    async fn land(
        mut self,
        Admitted { value, tags, entry, verdict }: Admitted,
    ) -> (Answer, Stored) {
        let (tiers, load) = (&self.ends.tiers, &self.load);
        let (rules, key) = (&tiers.rules, load.key());
        rules.stats.record(|| Traffic::Loaded(key.clone(), value.clone()));
        let entry = entry.map(|entry| tiers.known_as_of(entry, key, self.began));
        let answer = |stored: Stored| {
            tracing::debug!(cache = rules.spec.name, %key, why = ?load.why, ?stored, "loaded");
            (load.answer(value, stored), stored)
        };

        if let Some(claim) = self.claim.take() {
            // Redis judges all that happened before the fill, and this guard all that happens after.
            let (guard, offered) = (tiers.memory.guard(key), rules.now());
            let fence = [tags.known(), &self.leader.guard().earlier_tags].concat();
            let offer = entry.as_ref().and_then(|entry| tiers.offer(entry));
            let filled = claim.table.fill(key, claim.id, offer, &fence, false).await;
            claim.settle();
            match filled {
                Ok(Some(Ok(()))) => {
                    let (answer, stored) = answer(verdict);
                    self.leader.land(Ok(answer.clone()), &tags, Some(offered));
                    _ = guard.commit(entry);
                    return (answer, stored);
                }
                // The key has changed on another node, which this one may not have heard of yet.
                Ok(Some(Err(NotStored::Superseded)) | None) => {
                    let (answer, stored) = answer(Err(NotStored::Superseded));
                    self.leader.land(Ok(answer.clone()), &tags, None);
                    return (answer, stored);
                }
                Ok(Some(Err(_))) | Err(_) => {}
            }
        }
        let filled = load.may_store().and_then(|()| self.leader.guard().fill(entry, &tags));
        let (answer, stored) = answer(filled.and(verdict));
        self.leader.land(Ok(answer.clone()), &tags, Some(self.began));
        (answer, stored)
    }
}
