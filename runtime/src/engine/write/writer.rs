//! The write path: the origin first, if the cache writes through, and then the tiers.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};

use tokio::time::timeout;

use super::options::WriteOptions;
use crate::engine::commit::{Committed, Committer, Dependents, Fence, Step, Terms};
use crate::engine::context::LARGE_INPUT;
use crate::engine::rules::{Admitted, Rules};
use crate::engine::stats::Traffic;
use crate::engine::tiers::{Basis, Outbox, Tiers, Tries};
use crate::model::{
    Cause, Entry, EntryId, Error, Facts, HookError, Key, LoadError, Loaded, NotStored,
    Precondition, Stored, Timestamp, Value, WriteMode, random_u64,
};
use crate::origin::{Fault, Origin, OriginError, Swap, write_in_time};
use crate::policy::Circumstances;

const MAX_CONCURRENT_FENCES: usize = 512;
const MAX_CONCURRENT_REPLACEMENTS: usize = 64;

/// What a key is to become.
pub struct Update {
    /// None removes it.
    pub value: Option<Value>,
    pub facts: Facts,
    pub fence: Option<Fence>,
}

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
    origin: Option<Arc<dyn Origin>>,
}

impl Writer {
    pub fn new(
        tiers: Arc<Tiers>,
        committer: Arc<Committer>,
        origin: Option<Arc<dyn Origin>>,
    ) -> Self {
        Self { rules: tiers.rules.clone(), tiers, committer, origin }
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
            let Admitted { mut entry, verdict, judged, .. } = self.if_enabled(admitted);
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
        self: &Arc<Self>,
        updates: BTreeMap<Key, Update>,
        options: &WriteOptions,
    ) -> Result<Committed, Error> {
        if let Some(precondition) =
            options.precondition.as_ref().filter(|_| self.rules.settings.write != WriteMode::None)
        {
            let (writer, precondition, options) =
                (self.clone(), precondition.clone(), options.clone());
            let Some((key, Update { value, .. })) = updates.into_iter().next() else {
                return Ok(Committed::of(Vec::new()));
            };
            return self
                .rules
                .context
                .finish(async move { writer.swap(key, value, &precondition, &options).await })
                .await?;
        }
        if self.writes_through() && !updates.is_empty() {
            // A caller that leaves must not stop a change between the origin and the cache.
            return self
                .rules
                .context
                .finish(self.clone().write_through(updates, options.clone()))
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
                    self.step_behind(outbox, key, value, facts).await
                }
                Some(_) => {
                    let test =
                        options.condition.map(|condition| Terms::If(self.rules.test(condition)));
                    let terms = fence.map(Terms::Confirmed).or(test);
                    self.write_step(key, value, circumstances(facts, None), terms).await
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
        made.for_each(|(record, _)| self.record(record));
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
                    self.write_step(
                        key.clone(),
                        value.clone(),
                        circumstances(facts.clone(), previous),
                        terms,
                    )
                    .await
                }
                None => (
                    Step::Write {
                        cache: self.tiers.clone(),
                        key: key.clone(),
                        entry: None,
                        written: None,
                        verdict: Ok(()),
                        terms,
                    },
                    None,
                ),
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
                self.record(record);
                return Ok(committed);
            }
        }
    }

    /// Reads the origin's row, tests what a reader would get of it, and changes it if it is still the same.
    async fn swap(
        &self,
        key: Key,
        value: Option<Value>,
        precondition: &Precondition,
        options: &WriteOptions,
    ) -> Result<Committed, Error> {
        let (name, patience) = (&self.rules.spec.name, self.rules.settings.load_timeout);
        let origin = self.origin.as_deref().filter(|_| self.writes_through());
        let Some((origin, table)) =
            origin.and_then(|origin| Some((origin, origin.writer()?.conditional()?)))
        else {
            return Err(Error::BadRequest(format!(
                "`{name}` cannot test a condition atomically; that needs `write = \"through\"` to a SQL table, or `write = \"none\"`"
            )));
        };
        let (mut tries, bytes, mut refusal) = (Tries::new(), value.map(|value| value.bytes), None);
        loop {
            tries.begin(patience).await?;
            let present = timeout(patience, origin.read(&key))
                .await
                .map_err(|_| LoadError::TimedOut(patience))?
                .map_err(LoadError::from)?;
            let served = self.rules.rewritten(&key, present.clone().into()).await?;
            if !precondition.holds_for(served.as_ref()) {
                // Or the caller would read the outdated entry again, and never get further.
                if self
                    .tiers
                    .latest(&key)
                    .await
                    .is_ok_and(|cached| cached.is_some_and(|cached| cached.value != served))
                {
                    _ = self
                        .committer
                        .commit(vec![Step::drop_entry(&self.tiers, key)], Dependents::Clear)
                        .await;
                }
                return Ok(Committed::of(vec![Err(NotStored::ConditionUnmet)]));
            }
            if let Some(refusal) = refusal.filter(|_| present.is_none()) {
                return self.follow_origin(Err(refusal), Vec::new(), options.dependents()).await;
            }
            let fence = self.fence(&key).await;
            let (written, step) = match write_in_time(Some(origin), patience, |_| {
                table.swap(&key, present.as_ref(), bytes.clone())
            })
            .await
            {
                Ok(Swap::Changed) => {
                    refusal = None;
                    continue;
                }
                // Another program may have inserted the row first.
                Err(error) if error.fault == Fault::Rejected && present.is_none() => {
                    refusal = Some(error);
                    continue;
                }
                Ok(Swap::Done(stored)) => (
                    Ok(()),
                    self.confirmed_step(key, stored.into(), fence)
                        .await
                        .living_for(options.lifetime),
                ),
                Err(error) => (Err(error), Step::drop_entry(&self.tiers, key)),
            };
            return self.follow_origin(written, vec![step], options.dependents()).await;
        }
    }

    async fn write_through(
        self: Arc<Self>,
        updates: BTreeMap<Key, Update>,
        options: WriteOptions,
    ) -> Result<Committed, Error> {
        let changes: Vec<_> = updates
            .into_iter()
            .map(|(key, update)| (key, update.value.map(|value| value.bytes)))
            .collect();
        let keys: Vec<_> = changes.iter().map(|(key, _)| key.clone()).collect();
        let fences = self.fence_all(keys.clone()).await;
        let (written, steps) = match write_in_time(
            self.origin.as_deref(),
            self.rules.settings.load_timeout,
            |origin| origin.write_through(&changes),
        )
        .await
        {
            Ok(rows) => {
                let mut steps = Vec::new();
                for ((key, held), fence) in keys.into_iter().zip(rows).zip(fences) {
                    steps.push(match held {
                        Some(held) => {
                            self.confirmed_step(key, held, fence).await.living_for(options.lifetime)
                        }
                        None => self.refusal(key, NotStored::Superseded),
                    });
                }
                (Ok(()), steps)
            }
            Err(error) => (
                Err(error),
                keys.into_iter().map(|key| Step::drop_entry(&self.tiers, key)).collect(),
            ),
        };
        self.follow_origin(written, steps, options.dependents()).await
    }

    /// Deletes a list's partition at the origin, and then takes `step`.
    pub async fn remove_partition(
        self: &Arc<Self>,
        list: Key,
        step: Step,
        dependents: Dependents,
    ) -> Result<Committed, Error> {
        let writer = self.clone();
        let removing = async move {
            let (origin, patience) = (writer.origin.as_deref(), writer.rules.settings.load_timeout);
            let removed =
                write_in_time(origin, patience, |origin| origin.remove_partition(&list)).await;
            writer.follow_origin(removed, vec![step], dependents).await
        };
        self.rules.context.finish(removing).await?
    }

    /// Follows a write that the caller has made to its own database. With no fence, its outcome is not known.
    pub async fn confirm(
        &self,
        key: Key,
        stored: Option<(Option<Bytes>, Fence)>,
        dependents: Dependents,
    ) -> Result<Committed, Error> {
        let step = match stored {
            Some((bytes, fence)) => self.confirmed_step(key, bytes.into(), fence).await,
            None => Step::drop_entry(&self.tiers, key),
        };
        self.committer.commit_confirmed(vec![step], dependents).await
    }

    /// Takes the steps unless the origin is sure to have changed nothing.
    async fn follow_origin(
        &self,
        changed: Result<(), OriginError>,
        steps: Vec<Step>,
        dependents: Dependents,
    ) -> Result<Committed, Error> {
        match changed {
            Ok(()) => self.committer.commit_confirmed(steps, dependents).await,
            Err(error) => {
                if error.fault == Fault::Uncertain {
                    _ = self.committer.commit(steps, dependents).await;
                }
                Err(error.into_refusal(&self.rules.spec.name))
            }
        }
    }

    /// Take one before a write to the origin. If another write overlaps it, the origin's order is
    /// not known, and the cache keeps neither.
    pub async fn fence(&self, key: &Key) -> Fence {
        match &self.tiers.table {
            Some(table) => Fence::Shared(
                table.claims.intend(key, self.rules.limits().transaction_timeout).await,
            ),
            None => Fence::Local(self.tiers.memory.guard(key)),
        }
    }

    pub async fn fence_all(&self, keys: Vec<Key>) -> Vec<Fence> {
        stream::iter(keys)
            .map(async |key| self.fence(&key).await)
            .buffered(MAX_CONCURRENT_FENCES)
            .collect()
            .await
    }

    async fn confirmed_step(
        &self,
        key: Key,
        Loaded { bytes, facts, .. }: Loaded,
        fence: Fence,
    ) -> Step {
        let Ok(value) = self.rules.check(bytes).await else {
            return self.refusal(key, NotStored::Rejected);
        };
        let circumstances = circumstances(facts, self.previous(&key).await);
        let (step, record) =
            self.write_step(key, value, circumstances, Some(Terms::Confirmed(fence))).await;
        self.record(record);
        step
    }

    /// A write that only removes the entry.
    fn refusal(&self, key: Key, why: NotStored) -> Step {
        Step::Write {
            cache: self.tiers.clone(),
            key,
            entry: None,
            written: None,
            verdict: Err(why),
            terms: None,
        }
    }

    async fn step_behind(
        &self,
        outbox: &Outbox,
        key: Key,
        value: Option<Value>,
        facts: Facts,
    ) -> (Step, Option<Traffic>) {
        let bytes = value.as_ref().map(|value| value.bytes.clone());
        let circumstances = circumstances(facts, self.previous(&key).await);
        let (mut step, record) = self.write_step(key, value, circumstances, None).await;
        if let Step::Write { key, entry, terms, .. } = &mut step {
            let id = entry.as_ref().map_or_else(|| EntryId(random_u64()), |entry| entry.id);
            *terms = Some(Terms::Behind(outbox.debt(key, bytes, id, self.rules.limits())));
        }
        (step, record)
    }

    /// For a write that goes to the origin, whose order decides.
    async fn previous(&self, key: &Key) -> Option<Entry> {
        self.rules.spec.hooks.sees_previous.then_some(())?;
        self.tiers.previous(key, self.tiers.last()).await.ok()?.1
    }

    /// Also returns the line for a trace, if one is being recorded.
    pub async fn write_step(
        &self,
        key: Key,
        value: Option<Value>,
        circumstances: Circumstances,
        terms: Option<Terms>,
    ) -> (Step, Option<Traffic>) {
        let facts = self.rules.stats.is_recording().then(|| circumstances.facts.clone());
        let Admitted { entry, verdict, judged, .. } =
            self.if_enabled(self.rules.judge(&key, value, circumstances).await);
        // Where the origin has the new value, the previous one would be stale.
        let entry = entry.filter(|_| verdict != Err(NotStored::KeptPrevious));
        let record = facts.map(|facts| Traffic::Written(key.clone(), judged.clone(), facts));
        let written = judged.filter(|_| self.rules.spec.hooks.invalidates);
        (Step::Write { cache: self.tiers.clone(), key, entry, written, verdict, terms }, record)
    }

    pub fn record(&self, traffic: Option<Traffic>) {
        traffic.into_iter().for_each(|traffic| self.rules.stats.record(|| traffic));
    }

    /// A write whose value cannot be rewritten still removes the one that it has outdated.
    #[inline]
    fn if_enabled(&self, admitted: Result<Admitted, HookError>) -> Admitted {
        let admitted = admitted.unwrap_or_else(|_| Admitted::unjudged(None));
        if self.rules.settings.enabled {
            admitted
        } else {
            Admitted { entry: None, verdict: Err(NotStored::Disabled), ..admitted }
        }
    }
}

pub fn circumstances(facts: Facts, previous: Option<Entry>) -> Circumstances {
    Circumstances { cause: Cause::Write, facts, previous, is_rewritten: false }
}
