//! Where a caller's change goes: to its cache now, or into its transaction.

use std::collections::BTreeMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use bytes::Bytes;
use larder_sdk::Target;

use super::targets::resolve_target;
use super::transactions::Transactions;
use crate::engine::cache::Cache;
use crate::engine::catalog::Catalog;
use crate::engine::commit::{Committed, Committer, Dependents, Step};
use crate::engine::context::Context;
use crate::engine::write::{Update, WriteOptions};
use crate::model::{Error, Key, Selection, Strength, WriteMode};
use crate::redis::Redis;

/// Takes callers' writes and invalidations.
pub struct ChangeRouter {
    pub context: Arc<Context>,
    pub catalog: Arc<ArcSwap<Catalog>>,
    pub redis: Option<Arc<Redis>>,
    pub committer: Arc<Committer>,
    pub transactions: Arc<Transactions>,
}

impl ChangeRouter {
    /// Writes or, with no bytes, removes each key. Of two changes to one key, the later counts, unless the
    /// policy is to compare them.
    /// If any is no value of this cache, none is made.
    pub async fn write(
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
        if options.precondition.is_some() && options.transaction.is_some() {
            return Err(Error::BadRequest(
                "a write in a transaction takes effect later, so it cannot have a condition"
                    .to_owned(),
            ));
        }
        if options.lifetime.is_some() && options.transaction.is_some() {
            return Err(Error::BadRequest(
                "a write in a transaction cannot have a lifetime of its own".to_owned(),
            ));
        }
        let is_each_judged = cache.spec.hooks.sees_previous
            && cache.settings.write == WriteMode::None
            && options.transaction.is_none();
        // A round has each key once, in the order of the keys, so that two batches do not deadlock in a database.
        let (mut rounds, mut places, count) = (vec![BTreeMap::new()], Vec::new(), changes.len());
        for (index, (key, bytes)) in changes.into_iter().enumerate() {
            let value = cache
                .rules
                .check(bytes)
                .await
                .map_err(|error| if count > 1 { error.in_item(index) } else { error })?;
            let round =
                rounds.partition_point(|earlier| is_each_judged && earlier.contains_key(&key));
            rounds.resize_with(rounds.len().max(round + 1), BTreeMap::new);
            places.push((round, key.clone()));
            rounds[round].insert(key, Update { value, facts: options.facts.clone(), fence: None });
            tokio::task::consume_budget().await;
        }
        let mut made = places.clone();
        made.sort_unstable();
        made.dedup();
        let mut committed = Committed::of(Vec::new());
        for updates in rounds {
            committed = committed.and(match &options.transaction {
                Some(name) => {
                    self.transactions
                        .postpone_updates(name, cache, updates, options.keeps_dependents)
                        .await?
                }
                None => cache.writer.update(updates, options).await?,
            });
        }
        let outcomes = places
            .iter()
            .filter_map(|place| committed.outcomes.get(made.binary_search(place).ok()?).copied())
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
            cache: cache.tiers.clone(),
            selection: Selection::Region(list.partition_region(&cache.spec)),
            strength: Strength::Hard,
        };
        if cache.writes_behind() {
            return Err(Error::BadRequest(
                "a cache that writes behind cannot delete a whole partition; remove its keys"
                    .to_owned(),
            ));
        }
        if !cache.writer.writes_through() {
            return self.commit_or_postpone(vec![cut], options).await;
        }
        if options.transaction.is_some() {
            return Err(Error::BadRequest(
                "a partition cannot be deleted at the origin in a transaction".to_owned(),
            ));
        }
        cache.writer.through.remove_partition(list.clone(), cut, options.dependents()).await
    }

    /// If any target is bad, nothing is invalidated.
    pub async fn invalidate(
        &self,
        targets: &[Target],
        options: &WriteOptions,
    ) -> Result<Committed, Error> {
        self.context.config.limits.check_batch_keys(targets.len())?;
        let (catalog, limits) = (self.catalog.load_full(), &self.context.config.limits);
        let (mut steps, mut raw) = (Vec::with_capacity(targets.len()), Vec::new());
        for (index, target) in targets.iter().enumerate() {
            match resolve_target(target, &catalog, limits, self.redis.as_deref())
                .map_err(|error| error.in_item(index))?
            {
                Step::Raw(targets) => raw.extend(targets),
                step => steps.push(step),
            }
            tokio::task::consume_budget().await;
        }
        steps.extend((!raw.is_empty()).then_some(Step::Raw(raw)));
        self.commit_or_postpone(steps, options).await
    }

    /// For keys that have already been through their hooks.
    pub async fn invalidate_entries(
        &self,
        entries: Vec<(Arc<Cache>, Key)>,
    ) -> Result<Committed, Error> {
        self.context.config.limits.check_batch_keys(entries.len())?;
        let steps = entries.into_iter().map(|(cache, key)| Step::drop_entry(&cache.tiers, key));
        self.committer.commit(steps.collect(), Dependents::Clear).await
    }

    async fn commit_or_postpone(
        &self,
        steps: Vec<Step>,
        options: &WriteOptions,
    ) -> Result<Committed, Error> {
        match &options.transaction {
            Some(name) => {
                self.transactions.postpone_steps(name, steps, options.keeps_dependents).await
            }
            None => self.committer.commit(steps, options.dependents()).await,
        }
    }
}
