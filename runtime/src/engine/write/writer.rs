//! The write path: the origin first, if the cache writes through, and then the tiers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};
use tokio::time::timeout;

use crate::engine::Engine;
use crate::engine::cache::Cache;
use crate::engine::commit::{Committed, Fence, Step, Terms};
use crate::model::{Condition, Error, Key, NotStored, Selection, Strength, Value, WriteMode};
use crate::origin::{Fault, OriginError, Writer};

const MAX_CONCURRENT_FENCES: usize = 512;

/// How a change is to be made.
#[derive(Clone, Default)]
pub struct WriteOptions {
    /// The change cannot affect the caches that depend on this one.
    pub keeps_dependents: bool,
    /// It takes effect when this transaction is committed.
    pub transaction: Option<String>,
    /// Replaces the lifetime that the policy gives a value. The operator's own still caps it.
    pub lifetime: Option<Duration>,
    pub condition: Option<Condition>,
}

impl WriteOptions {
    pub fn plain(keeps_dependents: bool) -> Self {
        Self { keeps_dependents, ..Self::default() }
    }
}

/// What a key is to become.
pub struct Update {
    /// None removes it.
    pub value: Option<Value>,
    pub fence: Option<Fence>,
}

impl Engine {
    /// Writes or, with no bytes, removes each key. Of two changes to one key, the later counts.
    /// If any is no value of this cache, none is made.
    pub async fn change(
        &self,
        cache: &Arc<Cache>,
        changes: Vec<(Key, Option<Bytes>)>,
        options: &WriteOptions,
    ) -> Result<Committed, Error> {
        cache.limits().check_batch_keys(changes.len())?;
        if options.condition.is_some() && cache.settings.write != WriteMode::None {
            return Err(Error::BadRequest(format!(
                "`{}` writes to its origin, which cannot test a condition; write without one",
                cache.spec.name
            )));
        }
        let keys: Vec<_> = changes.iter().map(|(key, _)| key.clone()).collect();
        // In the order of their keys, so that two batches do not deadlock in a database.
        let mut updates = BTreeMap::new();
        for (index, (key, bytes)) in changes.into_iter().enumerate() {
            let value = cache
                .check(bytes)
                .await
                .map_err(|error| if keys.len() > 1 { error.in_item(index) } else { error })?;
            updates.insert(key, Update { value, fence: None });
            tokio::task::consume_budget().await;
        }
        let distinct: Vec<_> = updates.keys().cloned().collect();
        let committed = match &options.transaction {
            Some(name) => {
                self.node.postpone_updates(name, cache, updates, options.keeps_dependents).await?
            }
            None => cache.update(updates, options).await?,
        };
        let outcomes = keys
            .iter()
            .filter_map(|key| committed.outcomes.get(distinct.binary_search(key).ok()?).copied())
            .collect();
        Ok(Committed { outcomes, ..committed })
    }

    /// Removes every key of a list's partition.
    pub async fn remove_partition(
        &self,
        cache: &Arc<Cache>,
        list: &Key,
        options: &WriteOptions,
    ) -> Result<Committed, Error> {
        let cut = Step::Invalidate {
            cache: cache.clone(),
            selection: Selection::Region(list.partition_region(&cache.spec)),
            strength: Strength::Hard,
        };
        if cache.writes_behind() {
            return Err(Error::BadRequest(
                "a cache that writes behind cannot delete a whole partition; remove its keys"
                    .to_owned(),
            ));
        }
        if !cache.writes_through() {
            return self.node.commit_or_postpone(vec![cut], options).await;
        }
        if options.transaction.is_some() {
            return Err(Error::BadRequest(
                "a partition cannot be deleted at the origin in a transaction".to_owned(),
            ));
        }
        let (cache, list, keeps_dependents) =
            (cache.clone(), list.clone(), options.keeps_dependents);
        let removing = async move {
            let removed = cache.at_origin(|writer| writer.remove_partition(&list)).await;
            cache.follow_origin(removed, vec![cut], keeps_dependents).await
        };
        self.node.finish(removing).await?
    }
}

impl Cache {
    fn writer(&self) -> Option<&dyn Writer> {
        self.origin.as_ref()?.writer()
    }

    fn writes_through(&self) -> bool {
        self.settings.write == WriteMode::Through
    }

    /// The outcomes are in the order of the keys.
    pub async fn update(
        self: &Arc<Self>,
        updates: BTreeMap<Key, Update>,
        options: &WriteOptions,
    ) -> Result<Committed, Error> {
        if self.writes_through() && !updates.is_empty() {
            // A caller that leaves must not stop a change between the origin and the cache.
            return self.node.finish(self.clone().write_through(updates, options.clone())).await?;
        }
        let mut steps = Vec::new();
        for (key, Update { value, fence }) in updates {
            let step = match value {
                _ if self.writes_behind() => {
                    let bytes = value.as_ref().map(|value| value.bytes.clone());
                    self.write_step(key, value, Some(Terms::Behind(bytes))).await
                }
                Some(_) => {
                    let test = options.condition.map(|condition| Terms::If(self.test(condition)));
                    self.write_step(key, value, fence.map(Terms::Confirmed).or(test)).await
                }
                // The origin may well have a row still.
                None => Step::drop_entry(self, key),
            };
            steps.push(step.living_for(options.lifetime));
            tokio::task::consume_budget().await;
        }
        self.node.commit(steps, options.keeps_dependents).await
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
        let (written, steps) = match self.at_origin(|writer| writer.write(&changes)).await {
            Ok(rows) => {
                let mut steps = Vec::new();
                for ((key, bytes), fence) in keys.into_iter().zip(rows).zip(fences) {
                    steps.push(
                        self.confirmed_step(key, bytes, fence).await.living_for(options.lifetime),
                    );
                }
                (Ok(()), steps)
            }
            Err(error) => {
                (Err(error), keys.into_iter().map(|key| Step::drop_entry(&self, key)).collect())
            }
        };
        self.follow_origin(written, steps, options.keeps_dependents).await
    }

    pub async fn at_origin<'a, T>(
        &'a self,
        change: impl FnOnce(&'a dyn Writer) -> BoxFuture<'a, Result<T, OriginError>>,
    ) -> Result<T, OriginError> {
        let writer = self
            .writer()
            .ok_or_else(|| Fault::Misconfigured.because("the origin cannot be written to"))?;
        let too_slow = |_| {
            Fault::Uncertain
                .because("the origin took longer than `load_timeout`, and may yet make the change")
        };
        timeout(self.settings.load_timeout, change(writer)).await.map_err(too_slow)?
    }

    /// Takes the steps unless the origin is sure to have changed nothing.
    async fn follow_origin(
        &self,
        changed: Result<(), OriginError>,
        steps: Vec<Step>,
        keeps_dependents: bool,
    ) -> Result<Committed, Error> {
        match changed {
            Ok(()) => self.node.commit_confirmed(steps, keeps_dependents).await,
            Err(error) => {
                if error.fault == Fault::Uncertain {
                    _ = self.node.commit(steps, keeps_dependents).await;
                }
                Err(error.into_refusal(&self.spec.name))
            }
        }
    }

    /// Take one before a write to the origin. If another write overlaps it, the origin's order is
    /// not known, and the cache keeps neither.
    pub async fn fence(&self, key: &Key) -> Fence {
        match &self.table {
            Some(table) => {
                Fence::Shared(table.intend(key, self.limits().transaction_timeout).await)
            }
            None => Fence::Local(self.state.memory.guard(key)),
        }
    }

    pub async fn fence_all(&self, keys: Vec<Key>) -> Vec<Fence> {
        stream::iter(keys)
            .map(async |key| self.fence(&key).await)
            .buffered(MAX_CONCURRENT_FENCES)
            .collect()
            .await
    }

    pub async fn confirmed_step(
        self: &Arc<Self>,
        key: Key,
        bytes: Option<Bytes>,
        fence: Fence,
    ) -> Step {
        match self.check(bytes).await {
            Ok(value) => self.write_step(key, value, Some(Terms::Confirmed(fence))).await,
            Err(_) => Step::Write {
                cache: self.clone(),
                key,
                entry: None,
                verdict: Err(NotStored::Rejected),
                terms: None,
            },
        }
    }

    async fn write_step(
        self: &Arc<Self>,
        key: Key,
        value: Option<Value>,
        terms: Option<Terms>,
    ) -> Step {
        let admitted = self.judge(&key, value).await;
        let (entry, verdict) = if self.settings.enabled {
            (admitted.entry, admitted.verdict)
        } else {
            (None, Err(NotStored::Disabled))
        };
        Step::Write { cache: self.clone(), key, entry, verdict, terms }
    }
}
