//! The write path: the origin first, if the cache writes through, and then the tiers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::options::WriteOptions;
use crate::engine::commit::{Committed, Committer, Dependents, Fence, Step, Terms};
use crate::engine::context::LARGE_INPUT;
use crate::engine::rules::{Admitted, Rules};
use crate::engine::tiers::{Outbox, Tiers};
use crate::model::{
    Condition, Entry, EntryId, Error, Key, Life, NotStored, Stored, Timestamp, Value, WriteMode,
    random_u64,
};
use crate::origin::{Fault, Origin, OriginError, write_in_time};

const MAX_CONCURRENT_FENCES: usize = 512;

/// What a key is to become.
pub struct Update {
    /// None removes it.
    pub value: Option<Value>,
    pub fence: Option<Fence>,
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
            || !committer.can_write_at_once(tiers)
        {
            return None;
        }
        Some(rules.spec.check_value(bytes, rules.limits()).map(|value| {
            let (mut entry, verdict) = self.if_enabled(rules.judge_value(key, value, now));
            rules.replace_lifetime(&mut entry, options.lifetime);
            let terms = options.condition.map(|condition| Terms::If(rules.test(condition)));
            verdict.and(committer.write_at_once(tiers, key, entry, terms))
        }))
    }

    /// The outcomes are in the order of the keys.
    pub async fn update(
        self: &Arc<Self>,
        updates: BTreeMap<Key, Update>,
        options: &WriteOptions,
    ) -> Result<Committed, Error> {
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
        let mut steps = Vec::new();
        for (key, Update { value, fence }) in updates {
            let step = match value {
                _ if let Some(outbox) = &self.tiers.outbox => {
                    self.step_behind(outbox, key, value).await
                }
                Some(_) => {
                    let test =
                        options.condition.map(|condition| Terms::If(self.rules.test(condition)));
                    self.write_step(key, value, fence.map(Terms::Confirmed).or(test)).await
                }
                // The origin may well have a row still.
                None => Step::drop_entry(&self.tiers, key),
            };
            steps.push(step.living_for(options.lifetime));
            tokio::task::consume_budget().await;
        }
        self.committer.commit(steps, options.dependents()).await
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
            |origin| origin.write(&changes),
        )
        .await
        {
            Ok(rows) => {
                let mut steps = Vec::new();
                for ((key, bytes), fence) in keys.into_iter().zip(rows).zip(fences) {
                    steps.push(
                        self.confirmed_step(key, bytes, fence).await.living_for(options.lifetime),
                    );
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
            Some((bytes, fence)) => self.confirmed_step(key, bytes, fence).await,
            None => Step::drop_entry(&self.tiers, key),
        };
        self.committer.commit_confirmed(vec![step], dependents).await
    }

    /// Lets the cached value live this long from now. It keeps its age. False if there is none.
    pub async fn set_time_left(&self, key: &Key, left: Duration) -> Result<bool, Error> {
        if self.rules.writes_behind() {
            return Err(Error::BadRequest(format!(
                "`{}` writes behind, so a lifetime can be given only with a value",
                self.rules.spec.name
            )));
        }
        let Some(old) = self.tiers.latest(key).await? else { return Ok(false) };
        let terms = Some(Terms::If(self.rules.test(Condition::Is(old.id))));
        let mut entry = Entry { life: Life::new(old.written(), old.expires()), ..old };
        self.rules.end_after(&mut entry, left);
        let step = Step::Write {
            cache: self.tiers.clone(),
            key: key.clone(),
            entry: Some(entry),
            verdict: Ok(()),
            terms,
        };
        match self.committer.commit(vec![step], Dependents::Keep).await?.outcome() {
            // Another change came in between, and brought its own lifetime. This one counts as made just before it.
            Err(NotStored::ConditionUnmet) => Ok(self.tiers.latest(key).await?.is_some()),
            stored => Ok(stored.is_ok()),
        }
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
            Some(table) => {
                Fence::Shared(table.intend(key, self.rules.limits().transaction_timeout).await)
            }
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

    async fn confirmed_step(&self, key: Key, bytes: Option<Bytes>, fence: Fence) -> Step {
        match self.rules.check(bytes).await {
            Ok(value) => self.write_step(key, value, Some(Terms::Confirmed(fence))).await,
            Err(_) => Step::Write {
                cache: self.tiers.clone(),
                key,
                entry: None,
                verdict: Err(NotStored::Rejected),
                terms: None,
            },
        }
    }

    async fn step_behind(&self, outbox: &Outbox, key: Key, value: Option<Value>) -> Step {
        let bytes = value.as_ref().map(|value| value.bytes.clone());
        let mut step = self.write_step(key, value, None).await;
        if let Step::Write { key, entry, terms, .. } = &mut step {
            let id = entry.as_ref().map_or_else(|| EntryId(random_u64()), |entry| entry.id);
            *terms = Some(Terms::Behind(outbox.debt(key, bytes, id, self.rules.limits())));
        }
        step
    }

    async fn write_step(&self, key: Key, value: Option<Value>, terms: Option<Terms>) -> Step {
        let (entry, verdict) = self.if_enabled(self.rules.judge(&key, value).await);
        Step::Write { cache: self.tiers.clone(), key, entry, verdict, terms }
    }

    fn if_enabled(&self, Admitted { entry, verdict, .. }: Admitted) -> (Option<Entry>, Stored) {
        if self.rules.settings.enabled {
            (entry, verdict)
        } else {
            (None, Err(NotStored::Disabled))
        }
    }
}
