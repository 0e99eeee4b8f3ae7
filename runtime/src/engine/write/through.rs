//! Changes that the origin takes first, and that the cache then follows.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::time::timeout;

use super::judge::WriteJudge;
use super::options::WriteOptions;
use super::update::Update;
use crate::engine::commit::{Committed, Committer, Dependents, Fence, Step};
use crate::engine::rules::Rules;
use crate::engine::tiers::{Tiers, Tries};
use crate::model::{Error, Key, LoadError, NotStored, Precondition, Value, WriteMode};
use crate::origin::{Fault, Origin, OriginError, Swap, write_in_time};

const MAX_CONCURRENT_FENCES: usize = 512;

/// Keeps one cache in step with writes to its origin: its own, or those that the caller makes.
pub struct WriteThrough {
    rules: Arc<Rules>,
    tiers: Arc<Tiers>,
    judge: WriteJudge,
    committer: Arc<Committer>,
    origin: Option<Arc<dyn Origin>>,
}

impl WriteThrough {
    pub fn new(
        tiers: Arc<Tiers>,
        committer: Arc<Committer>,
        origin: Option<Arc<dyn Origin>>,
    ) -> Self {
        Self {
            rules: tiers.rules.clone(),
            judge: WriteJudge::new(&tiers),
            tiers,
            committer,
            origin,
        }
    }

    /// Reads the origin's row, tests what a reader would get of it, and changes it if it is still the same.
    pub(super) async fn swap(
        &self,
        key: Key,
        value: Option<Value>,
        precondition: &Precondition,
        options: &WriteOptions,
    ) -> Result<Committed, Error> {
        let (name, patience) = (&self.rules.spec.name, self.rules.settings.load_timeout);
        let origin =
            self.origin.as_deref().filter(|_| self.rules.settings.write == WriteMode::Through);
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
                    self.judge
                        .confirmed_step(key, stored.into(), fence)
                        .await
                        .living_for(options.lifetime),
                ),
                Err(error) => (Err(error), Step::drop_entry(&self.tiers, key)),
            };
            return self.follow_origin(written, vec![step], options.dependents()).await;
        }
    }

    pub(super) async fn write_through(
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
                        Some(held) => self
                            .judge
                            .confirmed_step(key, held, fence)
                            .await
                            .living_for(options.lifetime),
                        None => Step::removal(&self.tiers, key, Err(NotStored::Superseded), None),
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
            Some((bytes, fence)) => self.judge.confirmed_step(key, bytes.into(), fence).await,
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
}
