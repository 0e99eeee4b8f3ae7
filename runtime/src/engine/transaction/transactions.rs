//! The transaction guard. A caller's changes wait for its commit, and meanwhile it cannot read them
//! back, which would let it fill the cache with what may yet be rolled back.

use std::collections::BTreeMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use base64::prelude::{BASE64_STANDARD, Engine as _};

use super::operation::{Action, Operation};
use super::plan::{CommitPlan, Writes};
use super::store::{Postponed, TransactionStore};
use crate::engine::cache::Cache;
use crate::engine::catalog::Catalog;
use crate::engine::commit::{Committed, Committer, Dependents, Fence, Step};
use crate::engine::context::Context;
use crate::engine::write::{Update, WriteOptions};
use crate::model::{CacheSpec, Error, Key, NotStored, Position, Selection, Strength, WriteMode};
use crate::redis::Redis;

/// Says that something in a cache has changed, or that all of it may have.
fn mark(what: &str, cache: &CacheSpec) -> String {
    format!("{what}:{}", cache.name)
}

fn entry_mark(cache: &CacheSpec, key: &Key) -> String {
    format!("entry:{}:{key}", cache.name)
}

/// Postpones callers' changes, and makes them at the commit.
pub struct Transactions {
    context: Arc<Context>,
    catalog: Arc<ArcSwap<Catalog>>,
    committer: Arc<Committer>,
    store: TransactionStore,
}

impl Transactions {
    pub fn new(
        context: Arc<Context>,
        catalog: Arc<ArcSwap<Catalog>>,
        committer: Arc<Committer>,
        redis: Option<Arc<Redis>>,
    ) -> Self {
        Self { store: TransactionStore::new(context.clone(), redis), context, catalog, committer }
    }

    pub fn forget_abandoned(&self) {
        self.store.forget_abandoned();
    }
    /// Refuses a read of what the transaction has changed. With no keys, it is a list or a search.
    pub async fn guard_read(
        &self,
        options: &WriteOptions,
        cache: &Cache,
        keys: Option<&[Key]>,
    ) -> Result<(), Error> {
        let Some(transaction) = &options.transaction else { return Ok(()) };
        let cache = &*cache.spec;
        let marks = match keys {
            Some(keys) => {
                keys.iter().map(|key| entry_mark(cache, key)).chain([mark("all", cache)]).collect()
            }
            None => vec![mark("some", cache), mark("all", cache)],
        };
        self.store.open(transaction, marks, Vec::new(), Vec::new()).await
    }

    pub async fn roll_back(&self, transaction: &str) -> Result<(), Error> {
        self.store.forget(transaction).await
    }

    /// None if there is no such transaction.
    pub async fn commit(self: &Arc<Self>, transaction: &str) -> Result<Option<Position>, Error> {
        let (transactions, name) = (self.clone(), transaction.to_owned());
        self.context.finish(async move { transactions.commit_transaction(&name).await }).await?
    }

    async fn commit_transaction(&self, name: &str) -> Result<Option<Position>, Error> {
        let Some((standing, operations)) = self.store.close(name).await? else {
            return Ok(None);
        };
        let (mut changes, catalog) = (CommitPlan::default(), self.catalog.load_full());
        for operation in operations {
            if let Err(why) = changes.add(&catalog, operation, standing) {
                changes.loss = Some(why);
            }
        }
        // Every part is tried, whatever becomes of the others.
        let mut outcomes = Vec::new();
        for Writes { cache, updates, keeps_dependents } in changes.writes.into_values() {
            outcomes
                .push(cache.writer.update(updates, &WriteOptions::plain(keeps_dependents)).await);
        }
        outcomes.push(
            self.committer
                .commit(changes.cuts, Dependents::kept_if(!changes.cuts_clear_dependents))
                .await,
        );
        // A commit that is told to try again must find it.
        if !outcomes.iter().any(|outcome| outcome.as_ref().is_err_and(Error::is_passing)) {
            _ = self.store.forget(name).await;
        }

        let mut position = Position::default();
        for committed in outcomes {
            position.advance_to(&committed?.position);
        }
        if let Some(why) = changes.loss {
            return Err(Error::Conflict(why));
        }
        standing.check(name, &self.context.config.limits).map(|()| Some(position))
    }
    pub async fn postpone_steps(
        &self,
        name: &str,
        steps: Vec<Step>,
        keeps_dependents: bool,
    ) -> Result<Committed, Error> {
        let (mut marks, mut operations, reach) = (Vec::new(), Vec::new(), self.committer.reach());
        for step in &steps {
            let (cache, selection, strength) = match step {
                Step::Invalidate { cache, selection, strength } => {
                    (Some(cache), selection.clone(), *strength)
                }
                Step::Tag { region, strength } => {
                    (None, Selection::Region(region.clone()), *strength)
                }
                Step::Write { .. } | Step::InvalidateDependents(_) | Step::Raw(_) => {
                    return Err(Error::BadRequest(
                        "a raw target cannot be part of a transaction".to_owned(),
                    ));
                }
            };
            for cache in cache.map_or_else(|| reach.tagged().collect(), |cache| vec![cache]) {
                marks.extend(self.marks_of(&cache.rules.spec, &selection, keeps_dependents));
            }
            let soft = strength == Strength::Soft;
            let action = match selection {
                Selection::Entry(key) => Action::Entry { key: key.to_string(), soft },
                Selection::Region(region) => {
                    Action::Region { region: region.as_str().to_owned(), soft }
                }
            };
            let operation =
                Operation::new(cache.map(|cache| &*cache.rules.spec), action, keeps_dependents);
            operations.push(operation.postponed(None));
        }
        self.postpone(name, marks, operations).await
    }

    pub async fn postpone_updates(
        &self,
        name: &str,
        cache: &Arc<Cache>,
        updates: BTreeMap<Key, Update>,
        keeps_dependents: bool,
    ) -> Result<Committed, Error> {
        // The caller's database holds the row's lock now, so the fence tells the order of the writes.
        let is_for_origin = cache.settings.write != WriteMode::None;
        let fenced = if is_for_origin { Vec::new() } else { updates.keys().cloned().collect() };
        let mut fences = cache.writer.through.fence_all(fenced).await.into_iter();
        let (mut marks, mut operations) = (Vec::new(), Vec::new());
        for (key, Update { value, facts, .. }) in updates {
            let (intent, guard) = match fences.next() {
                Some(Fence::Shared(intent)) => (Some(intent.to_string()), None),
                Some(Fence::Local(guard)) => (None, Some(guard)),
                None => (None, None),
            };
            let action = Action::Update {
                key: key.to_string(),
                value_base64: value.map(|value| BASE64_STANDARD.encode(value.bytes)),
                intent,
                is_for_origin,
                facts,
            };
            marks.extend(self.marks_of(&cache.spec, &Selection::Entry(key), keeps_dependents));
            operations
                .push(Operation::new(Some(&cache.spec), action, keeps_dependents).postponed(guard));
        }
        self.postpone(name, marks, operations).await
    }

    async fn postpone(
        &self,
        name: &str,
        mut marks: Vec<String>,
        operations: Vec<Postponed>,
    ) -> Result<Committed, Error> {
        let outcomes = vec![Err(NotStored::Uncommitted); operations.len()];
        marks.sort_unstable();
        marks.dedup();
        self.store.open(name, Vec::new(), marks, operations).await?;
        Ok(Committed { is_pending: true, ..Committed::of(outcomes) })
    }

    fn marks_of(
        &self,
        cache: &CacheSpec,
        selection: &Selection,
        keeps_dependents: bool,
    ) -> Vec<String> {
        let own = match selection {
            Selection::Entry(key) => entry_mark(cache, key),
            Selection::Region(_) => mark("all", cache),
        };
        let reach = self.committer.reach();
        let dependents = reach.dependents(&cache.name).iter().filter(|_| !keeps_dependents);
        dependents
            .map(|dependent| mark("all", &dependent.rules.spec))
            .chain([own, mark("some", cache)])
            .collect()
    }
}
