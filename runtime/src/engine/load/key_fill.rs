//! Loading and storing one key.

use std::sync::Arc;

use futures_util::FutureExt;

use super::flight::Flights;
use super::permit::{FillPermit, Loadable, Prepared};
use super::state::LoadState;
use super::unflushed::unflushed;
use crate::engine::rules::Admitted;
use crate::engine::stats::Traffic;
use crate::engine::tiers::{Basis, Tries};
use crate::memory::FillGuard;
use crate::model::{
    Answer, Cause, Entry, Error, Forwarded, Key, LoadError, Loaded, NotStored, Source, Stored,
    Test, Tier, Timestamp, Value,
};
use crate::origin::Fetched;
use crate::policy::Circumstances;

impl Loadable for Key {
    type Permit = FillPermit;

    fn flights(state: &LoadState) -> &Arc<Flights<Option<Value>>> {
        &state.keys
    }

    async fn open(permit: FillPermit) -> Result<Prepared<Self>, Error> {
        match unflushed(&permit).await?.pop() {
            // Not `conclude`, as this says nothing of the origin's health.
            Some((_, bytes)) => match permit.fulfil(bytes.into()).boxed().await {
                Ok((answer, _)) => Ok(Prepared::Needless(answer)),
                Err(unusable) => Err(LoadError::failed(unusable).into()),
            },
            None => Ok(Prepared::Ready(permit)),
        }
    }

    async fn ask_origin(permit: FillPermit) -> Result<Answer, Error> {
        let Some(origin) = &permit.ends.origin else {
            return Ok(Answer::new(None, Source::Uncached));
        };
        let renewable = permit.renewable().await;
        let stored_headers =
            renewable.as_ref().and_then(|entry| entry.notes.as_ref()).map(|notes| &notes.headers);
        let fetching = async { Ok(origin.fetch(permit.load.key(), stored_headers).await?) };
        match (permit.in_time(fetching).await, stored_headers) {
            (Ok(Fetched::Whole(loaded)), _) => permit.conclude(Ok(loaded)).await,
            (Ok(Fetched::Unchanged(mut facts)), Some(stored_headers)) => {
                facts.headers.fill_in_from(stored_headers);
                let value = renewable.and_then(|entry| entry.value);
                permit
                    .conclude_with(
                        Ok(value),
                        Loaded { facts, ..Loaded::default() },
                        Form::Rewritten,
                    )
                    .await
            }
            (Ok(Fetched::Unchanged(_)), None) => {
                permit
                    .fail_for_all(LoadError::failed(
                        "the origin answered 304 to a request with no condition",
                    ))
                    .await
            }
            (Err(failure), _) => permit.fail_for_all(failure).await,
        }
    }
}

/// Whether a value is as its loader gave it, or as it has been stored before.
#[derive(Clone, Copy, PartialEq)]
enum Form {
    Raw,
    Rewritten,
}

/// A value that has been judged, and offered to the tiers.
struct Offered {
    admitted: Admitted,
    stored: Stored,
    /// When it was known to be current. None if it is known to be outdated.
    as_of: Option<Timestamp>,
    /// Redis has it, and memory takes it once the waiters have.
    guard: Option<FillGuard>,
}

impl FillPermit {
    /// Takes the origin's answer. Its failure is shared with the waiters.
    pub async fn conclude(self, loaded: Result<Loaded, LoadError>) -> Result<Answer, Error> {
        match loaded {
            Ok(mut loaded) => {
                let value = self.tiers().rules.check(loaded.bytes.take()).await;
                self.conclude_with(value, loaded, Form::Raw).await
            }
            Err(failure) => self.fail_for_all(failure).await,
        }
    }

    /// Takes what a caller's own loader has brought. The answer is what any other reader gets.
    pub async fn fulfil(mut self, mut loaded: Loaded) -> Result<(Answer, Stored), Error> {
        let value = self.tiers().rules.check(loaded.bytes.take()).await?;
        let offered = self.offer(value, &loaded, Form::Raw).await?;
        Ok(self.land(offered).await)
    }

    async fn conclude_with(
        mut self,
        value: Result<Option<Value>, Error>,
        loaded: Loaded,
        form: Form,
    ) -> Result<Answer, Error> {
        let failure = match value {
            Ok(value) => match self.offer(value, &loaded, form).await {
                Ok(offered) => {
                    self.state.backoff.note_success(self.load.key());
                    return Ok(self.land(offered).await.0);
                }
                Err(error) => LoadError::failed(error),
            },
            Err(unusable) => LoadError::failed(format!("the origin sent a {unusable}")),
        };
        self.fail_for_all(failure).await
    }

    /// The entry that this load replaces, if a conditional request could renew it.
    async fn renewable(&self) -> Option<Entry> {
        let tiers = self.tiers();
        self.load.seen.filter(|_| !tiers.rules.settings.revalidate_for.is_zero())?;
        let (_, entry) = tiers.previous(self.load.key(), self.tier()).await.ok()?;
        entry.filter(|entry| entry.notes.as_ref().is_some_and(|notes| !notes.headers.0.is_empty()))
    }

    /// Where its result goes first.
    fn tier(&self) -> Tier {
        if self.claim.is_some() { Tier::Redis } else { Tier::Memory }
    }

    /// Fails only if the value was to be rewritten, and could not be.
    async fn offer(
        &mut self,
        value: Option<Value>,
        loaded: &Loaded,
        form: Form,
    ) -> Result<Offered, Error> {
        let (tiers, key, mut tries) = (self.tiers().clone(), self.load.key().clone(), Tries::new());
        let mut facts = loaded.facts.clone();
        facts.took.get_or_insert(self.timing.elapsed());
        loop {
            let basis = match tries.next(&tiers, &key, self.tier()).await {
                // A fault in Redis is no fault of the read.
                Err(Error::Unavailable(_)) if self.claim.take().is_some() => continue,
                basis => basis,
            };
            let is_given_up = basis.is_err();
            let Basis { previous, test } = basis.unwrap_or_default();
            let cause = if self.load.seen.is_some() || previous.is_some() {
                Cause::Refresh
            } else {
                Cause::Load
            };
            let circumstances = Circumstances {
                cause,
                facts: facts.clone(),
                previous,
                is_rewritten: form == Form::Rewritten,
            };
            let mut admitted = tiers.rules.judge(&key, value.clone(), circumstances).await?;
            tiers.rules.apply_wishes(&mut admitted, loaded);
            admitted.entry = admitted.entry.map(|entry| tiers.known_as_of(entry, &key, self.began));
            let (stored, as_of, guard) = if is_given_up {
                (Err(NotStored::Superseded), None, None)
            } else {
                self.fill(&admitted, test).await
            };
            if stored != Err(NotStored::ConditionUnmet) {
                tiers.rules.stats.record(|| Traffic::Loaded(key, admitted.judged.clone(), facts));
                return Ok(Offered { admitted, stored, as_of, guard });
            }
        }
    }

    /// A result that is kept out still removes the entry that it has outdated.
    async fn fill(
        &mut self,
        Admitted { tags, entry, .. }: &Admitted,
        test: Option<Test>,
    ) -> (Stored, Option<Timestamp>, Option<FillGuard>) {
        let (tiers, key) = (&self.ends.tiers, self.load.key());
        if let Some(claim) = &self.claim {
            // Redis judges all that happened before the fill, and this guard all that happens after.
            let (guard, offered) = (tiers.memory.guard(key), tiers.rules.now());
            let fence = [tags.known(), &self.leader.guard().earlier_tags].concat();
            let offer = entry.as_ref().and_then(|entry| tiers.offer(entry));
            let filled =
                claim.table.claims.fill(key, claim.id, offer, &fence, test.as_ref(), false).await;
            if filled != Ok(Some(Err(NotStored::ConditionUnmet))) {
                self.claim.take().into_iter().for_each(|claim| claim.settle());
            }
            match filled {
                Ok(Some(Ok(()))) => return (Ok(()), Some(offered), Some(guard)),
                Ok(Some(Err(NotStored::ConditionUnmet))) => {
                    return (Err(NotStored::ConditionUnmet), None, None);
                }
                // The key has changed on another node, which this one may not have heard of yet.
                Ok(Some(Err(NotStored::Superseded)) | None) => {
                    return (Err(NotStored::Superseded), None, None);
                }
                Ok(Some(Err(_))) | Err(_) => {}
            }
        }
        let filled = self
            .load
            .may_store()
            .and_then(|()| self.leader.guard().fill(entry.clone(), tags, test.as_ref()));
        (filled, Some(self.began), None)
    }

    async fn land(self, Offered { admitted, stored, as_of, guard }: Offered) -> (Answer, Stored) {
        let (Admitted { value, tags, entry, verdict, .. }, Self { leader, load, ends, turn, .. }) =
            (admitted, self);
        let (stored, was_missing) =
            (stored.and(verdict), load.why == Forwarded::Miss && value.is_some());
        tracing::debug!(cache = ends.tiers.rules.spec.name, key = %load.key(), why = ?load.why, ?stored, "loaded");
        let answer = load.answer(value, stored);
        leader.land(Ok(answer.clone()), &tags, as_of);
        _ = guard.map(|guard| guard.commit(entry));
        drop(turn);
        if was_missing {
            ends.committer.note_new_row(&ends.tiers).await;
        }
        (answer, stored)
    }
}
