//! The write path: the origin first, if the cache writes through, and then the tiers.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::{FutureExt, StreamExt, stream};

use super::judge::{WriteJudge, circumstances};
use super::options::WriteOptions;
use super::through::WriteThrough;
use super::update::Update;
use crate::engine::commit::{Committed, Committer, Step, Terms};
use crate::engine::context::LARGE_INPUT;
use crate::engine::rules::{Admitted, Rules};
use crate::engine::stats::Traffic;
use crate::engine::tiers::{Basis, Tiers, Tries};
use crate::model::{Error, Key, NotStored, Stored, Timestamp, WriteMode};
use crate::origin::Origin;

const MAX_CONCURRENT_REPLACEMENTS: usize = 64;

/// What a cache's changes to different keys may overlap, with the same result as if each had waited for the last.
#[derive(Clone, Copy, PartialEq)]
pub enum Overlap {
    /// They reach other caches, so only each other.
    WithinCache,
    Any,
}

/// Changes one cache: its origin first, if it writes through, and then its tiers.
pub struct Writer {
    rules: Arc<Rules>,
    tiers: Arc<Tiers>,
    committer: Arc<Committer>,
    pub judge: WriteJudge,
    pub through: Arc<WriteThrough>,
}

impl Writer {
    pub fn new(
        tiers: Arc<Tiers>,
        committer: Arc<Committer>,
        origin: Option<Arc<dyn Origin>>,
    ) -> Self {
        let through = Arc::new(WriteThrough::new(tiers.clone(), committer.clone(), origin));
        Self {
            rules: tiers.rules.clone(),
            judge: WriteJudge::new(&tiers),
            through,
            tiers,
            committer,
        }
    }

    pub fn writes_through(&self) -> bool {
        self.rules.settings.write == WriteMode::Through
    }

    /// None if their order matters, as it may at an origin, or if they wait for nothing.
    pub fn overlap(&self) -> Option<Overlap> {
        let may = self.tiers.table.is_some()
            && !self.writes_through()
            && !self.rules.spec.hooks.invalidates;
        may.then(|| {
            if self.committer.ends_at(&self.tiers) { Overlap::Any } else { Overlap::WithinCache }
        })
    }

    /// Writes one small value with no waiting, if that changes only this cache's memory. None if it is not so simple.
    #[inline]
    pub fn write_at_once(
        &self,
        key: &Key,
        bytes: &[u8],
        options: &WriteOptions,
        now: Timestamp,
    ) -> Option<Result<Stored, Error>> {
        let Self { rules, tiers, committer, .. } = self;
        if bytes.len() > LARGE_INPUT
            || rules.settings.write != WriteMode::None
            || options.transaction.is_some()
            || rules.spec.hooks.reads_previous()
            || !committer.can_write_at_once(tiers)
        {
            return None;
        }
        Some(rules.spec.check_value(bytes, rules.limits()).map(|value| {
            let admitted =
                rules.judge_value(key, value, now, &circumstances(options.facts.clone(), None));
            let Admitted { mut entry, verdict, judged, .. } = self.judge.if_enabled(admitted);
            rules.replace_lifetime(&mut entry, options.lifetime);
            let terms = options.condition.map(|condition| Terms::If(rules.test(condition)));
            let stored = committer.write_at_once(tiers, key, entry, terms);
            if stored == Err(NotStored::ConditionUnmet) {
                return stored;
            }
            rules.stats.record(|| Traffic::Written(key.clone(), judged, options.facts.clone()));
            verdict.and(stored)
        }))
    }

    /// The outcomes are in the order of the keys.
    pub async fn update(
        &self,
        updates: BTreeMap<Key, Update>,
        options: &WriteOptions,
    ) -> Result<Committed, Error> {
        if let Some(precondition) =
            options.precondition.as_ref().filter(|_| self.rules.settings.write != WriteMode::None)
        {
            let (through, precondition, options) =
                (self.through.clone(), precondition.clone(), options.clone());
            let Some((key, Update { value, .. })) = updates.into_iter().next() else {
                return Ok(Committed::of(Vec::new()));
            };
            return self
                .rules
                .context
                .finish(async move { through.swap(key, value, &precondition, &options).await })
                .await?;
        }
        if self.writes_through() && !updates.is_empty() {
            // A caller that leaves must not stop a change between the origin and the cache.
            return self
                .rules
                .context
                .finish(self.through.clone().write_through(updates, options.clone()))
                .await?;
        }
        if let Some(outbox) = &self.tiers.outbox {
            let size = updates
                .values()
                .flat_map(|update| &update.value)
                .map(|value| value.bytes.len())
                .sum();
            outbox.replay.make_room(size, updates.len(), self.rules.settings.load_timeout).await?;
        }
        if (self.rules.spec.hooks.reads_previous() || options.precondition.is_some())
            && self.tiers.outbox.is_none()
        {
            let each = stream::iter(updates)
                .map(|(key, update)| self.replace(key, update, options).boxed());
            let each: Vec<_> = each.buffered(MAX_CONCURRENT_REPLACEMENTS).collect().await;
            return each
                .into_iter()
                .try_fold(Committed::of(Vec::new()), |all, one| Ok(all.and(one?)));
        }
        let (mut steps, mut records) = (Vec::new(), Vec::new());
        for (key, Update { value, facts, fence }) in updates {
            let (step, record) = match value {
                _ if let Some(outbox) = &self.tiers.outbox => {
                    self.judge.step_behind(outbox, key, value, facts).await
                }
                Some(_) => {
                    let test =
                        options.condition.map(|condition| Terms::If(self.rules.test(condition)));
                    let terms = fence.map(Terms::Confirmed).or(test);
                    self.judge.write_step(key, value, circumstances(facts, None), terms).await
                }
                // The origin may well have a row still.
                None => (Step::drop_entry(&self.tiers, key), None),
            };
            steps.push(step.living_for(options.lifetime));
            records.push(record);
            tokio::task::consume_budget().await;
        }
        let committed = self.committer.commit(steps, options.dependents()).await?;
        let made = records
            .into_iter()
            .zip(&committed.outcomes)
            .filter(|(_, stored)| **stored != Err(NotStored::ConditionUnmet));
        made.for_each(|(record, _)| self.judge.record(record));
        Ok(committed)
    }

    /// For a write that rests on the value that it replaces, in a cache that has no origin to write to.
    async fn replace(
        &self,
        key: Key,
        Update { value, facts, mut fence }: Update,
        options: &WriteOptions,
    ) -> Result<Committed, Error> {
        let (mut tries, drop_entry) =
            (Tries::new(), || vec![Step::drop_entry(&self.tiers, key.clone())]);
        if value.is_none() && options.precondition.is_none() {
            return self.committer.commit(drop_entry(), options.dependents()).await;
        }
        loop {
            let Basis { previous, test } =
                match tries.read(&self.tiers, &key, self.tiers.last()).await {
                    // As for any write that Redis cannot take, the old value must go.
                    Err(error @ Error::Unavailable(_)) => {
                        return self
                            .committer
                            .commit(drop_entry(), options.dependents())
                            .await
                            .and(Err(error));
                    }
                    basis => basis?,
                };
            let live =
                previous.as_ref().filter(|entry| self.rules.is_live(entry, self.rules.now()));
            if options
                .condition
                .is_some_and(|condition| !self.rules.test(condition).is_met_by(previous.as_deref()))
                || options.precondition.as_ref().is_some_and(|precondition| {
                    !precondition.holds_for(live.and_then(|entry| entry.value.as_ref()))
                })
            {
                return Ok(Committed::of(vec![Err(NotStored::ConditionUnmet)]));
            }
            let terms = fence.take().map(Terms::Confirmed).or(test.map(Terms::If));
            let (step, record) = match &value {
                Some(_) => {
                    self.judge
                        .write_step(
                            key.clone(),
                            value.clone(),
                            circumstances(facts.clone(), previous),
                            terms,
                        )
                        .await
                }
                None => (Step::removal(&self.tiers, key.clone(), Ok(()), terms), None),
            };
            let committed = match step {
                Step::Write { verdict: kept @ Err(NotStored::KeptPrevious), .. } => {
                    Committed::of(vec![kept])
                }
                step => {
                    self.committer
                        .commit(vec![step.living_for(options.lifetime)], options.dependents())
                        .await?
                }
            };
            if committed.outcome() != Err(NotStored::ConditionUnmet) {
                self.judge.record(record);
                return Ok(committed);
            }
        }
    }
}
