//! The transaction guard. A caller's changes wait for its commit, and meanwhile it cannot read them
//! back, which would let it fill the cache with what may yet be rolled back.

use std::collections::BTreeMap;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use serde::{Deserialize, Serialize};

use super::commit::{Committed, Fence, Step};
use super::node::Node;
use super::open_transactions::Postponed;
use super::write::Update;
use super::{Cache, Engine, Manner};
use crate::memory::Ticket;
use crate::model::{
    Error, Key, NotStored, Position, Region, Selection, Standing, Strength, Value, WriteMode,
};

/// One change, as it is kept until the commit. With Redis, another release may be the one to read it.
#[derive(Serialize, Deserialize)]
struct Operation {
    /// With its layout. None for a tag.
    cache: Option<(String, String)>,
    action: Action,
    keeps_dependents: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Action {
    Update {
        key: String,
        value_base64: Option<String>,
        intent: Option<String>,
        is_for_origin: bool,
    },
    Entry {
        key: String,
        soft: bool,
    },
    Region {
        region: String,
        soft: bool,
    },
}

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
        manner: &Manner,
        cache: &Cache,
        keys: Option<&[Key]>,
    ) -> Result<(), Error> {
        let Some(transaction) = &manner.transaction else { return Ok(()) };
        let marks = match keys {
            Some(keys) => {
                keys.iter().map(|key| entry_mark(cache, key)).chain([mark("all", cache)]).collect()
            }
            None => vec![mark("some", cache), mark("all", cache)],
        };
        self.node.use_transaction(transaction, marks, Vec::new(), Vec::new()).await
    }

    pub async fn roll_back(&self, transaction: &str) -> Result<(), Error> {
        self.node.end_transaction(transaction).await.map(drop)
    }

    /// None if there is no such transaction.
    pub async fn commit(&self, transaction: &str) -> Result<Option<Position>, Error> {
        let (node, name) = (self.node.clone(), transaction.to_owned());
        self.node.finish(async move { node.commit_transaction(&name).await }).await?
    }
}

impl Node {
    pub(super) async fn commit_or_postpone(
        self: &Arc<Self>,
        steps: Vec<Step>,
        manner: &Manner,
    ) -> Result<Committed, Error> {
        let Some(name) = &manner.transaction else {
            return self.commit(steps, manner.keeps_dependents).await;
        };
        let (mut marks, mut operations, catalog) =
            (Vec::new(), Vec::new(), self.catalog.load_full());
        for step in &steps {
            let (cache, selection, strength) = match step {
                Step::Cut { cache, selection, strength } => {
                    (Some(cache), selection.clone(), *strength)
                }
                Step::Tag { region, strength } => {
                    (None, Selection::Region(region.clone()), *strength)
                }
                Step::Write { .. } | Step::Raw(_) => {
                    return Err(Error::BadRequest(
                        "a raw target cannot be part of a transaction".to_owned(),
                    ));
                }
            };
            for cache in cache.map_or_else(|| catalog.tagged().collect(), |cache| vec![cache]) {
                marks.extend(self.marks_of(cache, &selection, manner.keeps_dependents));
            }
            let soft = strength == Strength::Soft;
            let action = match selection {
                Selection::Entry(key) => Action::Entry { key: key.to_string(), soft },
                Selection::Region(region) => {
                    Action::Region { region: region.as_str().to_owned(), soft }
                }
            };
            operations.push(postponed(cache, action, manner.keeps_dependents, None));
        }
        self.postpone(name, marks, operations).await
    }

    pub(super) async fn postpone_updates(
        &self,
        name: &str,
        cache: &Arc<Cache>,
        updates: BTreeMap<Key, Update>,
        keeps_dependents: bool,
    ) -> Result<Committed, Error> {
        // The caller's database holds the row's lock now, so the fence tells the order of the writes.
        let mut fences = cache
            .fence_all(
                updates
                    .keys()
                    .filter(|_| cache.settings.write == WriteMode::None)
                    .cloned()
                    .collect(),
            )
            .await
            .into_iter();
        let (mut marks, mut operations) = (Vec::new(), Vec::new());
        for (key, Update { value, .. }) in updates {
            let (intent, ticket) = match fences.next() {
                Some(Fence::Shared(intent)) => (Some(intent.to_string()), None),
                Some(Fence::Local(ticket)) => (None, Some(ticket)),
                None => (None, None),
            };
            let action = Action::Update {
                key: key.to_string(),
                value_base64: value.map(|value| BASE64_STANDARD.encode(value.bytes)),
                intent,
                is_for_origin: cache.settings.write != WriteMode::None,
            };
            marks.extend(self.marks_of(cache, &Selection::Entry(key), keeps_dependents));
            operations.push(postponed(Some(cache), action, keeps_dependents, ticket));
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

    async fn commit_transaction(self: &Arc<Self>, name: &str) -> Result<Option<Position>, Error> {
        let Some((standing, operations)) = self.end_transaction(name).await? else {
            return Ok(None);
        };
        let mut plan = Plan::default();
        for operation in operations {
            plan.add(self, operation, standing == Standing::Open);
        }
        // Every part is tried, whatever becomes of the others.
        let mut outcomes = Vec::new();
        for (cache, updates, keeps_dependents) in plan.updates.into_values() {
            outcomes.push(cache.update(updates, &Manner::plain(keeps_dependents)).await);
        }
        outcomes.push(self.commit(plan.cuts, plan.cuts_keep_dependents.unwrap_or_default()).await);
        let mut position = Position::default();
        for committed in outcomes {
            position.advance_to(&committed?.position);
        }
        if plan.has_lost_writes {
            let why = "a policy changed during the transaction, and its writes to that cache did not reach the origin; make them again";
            return Err(Error::Conflict(why.to_owned()));
        }
        standing.check(name, &self.config.limits).map(|()| Some(position))
    }
}

fn postponed(
    cache: Option<&Arc<Cache>>,
    action: Action,
    keeps_dependents: bool,
    ticket: Option<Ticket>,
) -> Postponed {
    let cache = cache.map(|cache| (cache.spec.name.clone(), cache.spec.layout().to_string()));
    Postponed {
        text: serde_json::json!(Operation { cache, action, keeps_dependents }).to_string(),
        ticket,
    }
}

/// For one cache, and whether they all keep its dependents.
type Updates = (Arc<Cache>, BTreeMap<Key, Update>, bool);

/// What a commit comes to. Invalidations go last, and so win over the writes.
#[derive(Default)]
struct Plan {
    updates: BTreeMap<String, Updates>,
    cuts: Vec<Step>,
    cuts_keep_dependents: Option<bool>,
    /// Whether a write for an origin has no cache left to go through.
    has_lost_writes: bool,
}

impl Plan {
    /// The writes of a transaction that has expired only invalidate.
    fn add(&mut self, node: &Node, Postponed { text, ticket }: Postponed, is_open: bool) {
        let Ok(Operation { cache, action, keeps_dependents }) = serde_json::from_str(&text) else {
            return;
        };
        let strength = |soft| if soft { Strength::Soft } else { Strength::Hard };
        let cache =
            cache.map(|(name, layout)| (node.catalog.load().get(&name).ok().cloned(), layout));
        let fits = matches!(&cache, Some((Some(cache), layout)) if cache.spec.layout().to_string() == *layout);
        self.has_lost_writes |=
            !fits && matches!(action, Action::Update { is_for_origin: true, .. });
        let cut = match (cache, action) {
            (None, Action::Region { region, soft }) => {
                Step::Tag { region: Region::from_encoded(&region), strength: strength(soft) }
            }
            (None | Some((None, _)), _) => return,
            (Some((Some(cache), layout)), _) if cache.spec.layout().to_string() != layout => {
                Step::clear(&cache)
            }
            (Some((Some(cache), _)), Action::Update { key, value_base64, intent, .. })
                if is_open =>
            {
                let value = value_base64
                    .and_then(|text| BASE64_STANDARD.decode(text).ok())
                    .map(|bytes| Value::new(&bytes));
                let fence =
                    ticket.map(Fence::Local).or_else(|| intent?.parse().ok().map(Fence::Shared));
                let (_, updates, keeps) = self.updates.entry(cache.spec.name.clone()).or_insert((
                    cache,
                    BTreeMap::new(),
                    true,
                ));
                updates.insert(Key::from_encoded(&key), Update { value, fence });
                *keeps &= keeps_dependents;
                return;
            }
            (Some((Some(cache), _)), Action::Update { key, .. }) => {
                Step::drop_entry(&cache, Key::from_encoded(&key))
            }
            (Some((Some(cache), _)), Action::Entry { key, soft }) => Step::Cut {
                cache,
                selection: Selection::Entry(Key::from_encoded(&key)),
                strength: strength(soft),
            },
            (Some((Some(cache), _)), Action::Region { region, soft }) => Step::Cut {
                cache,
                selection: Selection::Region(Region::from_encoded(&region)),
                strength: strength(soft),
            },
        };
        self.cuts.push(cut);
        *self.cuts_keep_dependents.get_or_insert(true) &= keeps_dependents;
    }
}
