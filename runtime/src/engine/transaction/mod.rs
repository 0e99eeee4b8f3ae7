//! The transaction guard. A caller's changes wait for its commit, and meanwhile it cannot read them
//! back, which would let it fill the cache with what may yet be rolled back.

mod commit;
mod invalidate;
mod open;
mod operation;

use std::collections::BTreeMap;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine as _};

pub use self::invalidate::{given, owned};
pub use self::open::OpenTransactions;
use self::open::Postponed;
use self::operation::{Action, Operation};
use crate::engine::Engine;
use crate::engine::cache::Cache;
use crate::engine::commit::{Committed, Fence, Step};
use crate::engine::node::Node;
use crate::engine::write::{Update, WriteOptions};
use crate::model::{Error, Key, NotStored, Position, Selection, Strength, WriteMode};

/// Says that something in a cache has changed, or that all of it may have.
fn mark(what: &str, cache: &Cache) -> String {
    format!("{what}:{}", cache.spec.name)
}

fn entry_mark(cache: &Cache, key: &Key) -> String {
    format!("entry:{}:{key}", cache.spec.name)
}

impl Engine {
    /// Refuses a read of what the transaction has changed. With no keys, it is a list or a search.
    pub async fn guard_read(
        &self,
        options: &WriteOptions,
        cache: &Cache,
        keys: Option<&[Key]>,
    ) -> Result<(), Error> {
        let Some(transaction) = &options.transaction else { return Ok(()) };
        let marks = match keys {
            Some(keys) => {
                keys.iter().map(|key| entry_mark(cache, key)).chain([mark("all", cache)]).collect()
            }
            None => vec![mark("some", cache), mark("all", cache)],
        };
        self.node.use_transaction(transaction, marks, Vec::new(), Vec::new()).await
    }

    pub async fn roll_back(&self, transaction: &str) -> Result<(), Error> {
        self.node.forget_transaction(transaction).await
    }

    /// None if there is no such transaction.
    pub async fn commit(&self, transaction: &str) -> Result<Option<Position>, Error> {
        let (node, name) = (self.node.clone(), transaction.to_owned());
        self.node.finish(async move { node.commit_transaction(&name).await }).await?
    }
}

impl Node {
    pub async fn commit_or_postpone(
        self: &Arc<Self>,
        steps: Vec<Step>,
        options: &WriteOptions,
    ) -> Result<Committed, Error> {
        let Some(name) = &options.transaction else {
            return self.commit(steps, options.keeps_dependents).await;
        };
        let (mut marks, mut operations, catalog) =
            (Vec::new(), Vec::new(), self.catalog.load_full());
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
            for cache in cache.map_or_else(|| catalog.tagged().collect(), |cache| vec![cache]) {
                marks.extend(self.marks_of(cache, &selection, options.keeps_dependents));
            }
            let soft = strength == Strength::Soft;
            let action = match selection {
                Selection::Entry(key) => Action::Entry { key: key.to_string(), soft },
                Selection::Region(region) => {
                    Action::Region { region: region.as_str().to_owned(), soft }
                }
            };
            let operation =
                Operation::new(cache.map(Arc::as_ref), action, options.keeps_dependents);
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
        let mut fences = cache.fence_all(fenced).await.into_iter();
        let (mut marks, mut operations) = (Vec::new(), Vec::new());
        for (key, Update { value, .. }) in updates {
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
            };
            marks.extend(self.marks_of(cache, &Selection::Entry(key), keeps_dependents));
            operations.push(Operation::new(Some(cache), action, keeps_dependents).postponed(guard));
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
        self.use_transaction(name, Vec::new(), marks, operations).await?;
        Ok(Committed { outcomes, position: Position::default(), is_pending: true })
    }

    fn marks_of(
        &self,
        cache: &Cache,
        selection: &Selection,
        keeps_dependents: bool,
    ) -> Vec<String> {
        let own = match selection {
            Selection::Entry(key) => entry_mark(cache, key),
            Selection::Region(_) => mark("all", cache),
        };
        let catalog = self.catalog.load();
        let dependents = catalog.dependents(&cache.spec.name).iter().filter(|_| !keeps_dependents);
        dependents
            .map(|dependent| mark("all", dependent))
            .chain([own, mark("some", cache)])
            .collect()
    }
}
