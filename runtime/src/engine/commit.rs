//! The one path by which writes and invalidations reach the tiers: Redis, then memory.

use std::sync::Arc;

use foldhash::HashSet;
use futures_util::{FutureExt, StreamExt, stream};

use super::node::Node;
use super::{Cache, Catalog, Engine, Event, Notice};
use crate::model::{
    Change, Entry, Error, Key, LoadError, Position, RawTarget, Region, Selection, Stored, Strength,
    Unavailable,
};
use crate::redis::Receipt;

/// These share a connection, so they cost about one round trip together.
const MAX_CONCURRENT_STEPS: usize = 512;

pub enum Step {
    /// With no entry, it removes the one that the write has outdated.
    Write {
        cache: Arc<Cache>,
        key: Key,
        entry: Option<Entry>,
    },
    Cut {
        cache: Arc<Cache>,
        selection: Selection,
        strength: Strength,
    },
    Tag {
        region: Region,
        strength: Strength,
    },
    Raw(Vec<RawTarget>),
}

pub struct Committed {
    /// For each step.
    pub outcomes: Vec<Stored>,
    /// A node that has followed the log this far reflects every step.
    pub position: Position,
}

struct Commit {
    node: Arc<Node>,
    catalog: Arc<Catalog>,
}

type Outcome = Result<(Stored, Receipt), Unavailable>;

impl Engine {
    /// The steps run in no order. If Redis is out of reach, memory is still invalidated.
    pub(super) async fn commit(
        &self,
        steps: Vec<Step>,
        catalog: Arc<Catalog>,
    ) -> Result<Committed, Error> {
        let committing = Commit { node: self.node.clone(), catalog }.run(steps);
        if self.node.redis.is_none() {
            return committing.await;
        }
        // A caller that leaves must not stop a change between one tier and the next.
        let committed = self.node.spawn(committing).await.ok().flatten();
        committed.unwrap_or_else(|| Err(LoadError::failed("the service stopped it").into()))
    }
}

impl Commit {
    async fn run(self, steps: Vec<Step>) -> Result<Committed, Error> {
        let (count, dependents) = (steps.len(), self.dependents_of(&steps));
        let reached = steps.iter().chain(&dependents).flat_map(|step| self.caches_of(step));
        let done: HashSet<_> =
            reached.filter_map(|cache| Some(&cache.table.as_ref()?.name)).collect();
        let done = done.into_iter().map(|name| name.to_string()).collect();

        // Dependents go last, so that none is computed again from a source that is still old.
        let mut outcomes = self.take_all(steps).await;
        outcomes.extend(self.take_all(dependents).await);
        let mut total = Receipt::default();
        let outcomes: Vec<_> = outcomes
            .into_iter()
            .map(|outcome| outcome.map(|(stored, receipt)| (total.add(receipt), stored).1))
            .collect();
        if let Some(redis) = &self.node.redis {
            redis.clear_outdated(&mut total, done).await?;
        }
        let outcomes = outcomes.into_iter().collect::<Result<Vec<_>, _>>()?;
        Ok(Committed { outcomes: outcomes[..count].to_vec(), position: total.position })
    }

    fn caches_of<'a>(&'a self, step: &'a Step) -> Vec<&'a Arc<Cache>> {
        match step {
            Step::Write { cache, .. } | Step::Cut { cache, .. } => vec![cache],
            Step::Tag { .. } => self.catalog.tagged().collect(),
            Step::Raw(_) => Vec::new(),
        }
    }

    fn dependents_of(&self, steps: &[Step]) -> Vec<Step> {
        let (mut seen, mut cuts) = (HashSet::default(), Vec::new());
        for step in steps {
            let strength = match step {
                Step::Cut { strength, .. } | Step::Tag { strength, .. } => *strength,
                Step::Write { .. } | Step::Raw(_) => Strength::Hard,
            };
            let dependents = self
                .caches_of(step)
                .into_iter()
                .flat_map(|source| self.catalog.dependents(&source.spec.name));
            for cache in dependents.filter(|cache| seen.insert((&cache.spec.name, strength))) {
                cuts.push(Step::Cut {
                    cache: cache.clone(),
                    selection: Selection::Region(Region::all()),
                    strength,
                });
            }
        }
        cuts
    }

    async fn take_all(&self, steps: Vec<Step>) -> Vec<Outcome> {
        stream::iter(steps)
            .map(|step| self.take(step))
            .buffered(MAX_CONCURRENT_STEPS)
            .collect()
            .await
    }

    async fn take(&self, step: Step) -> Outcome {
        match step {
            Step::Write { cache, key, entry } => self.write(&cache, key, entry).await,
            Step::Cut { cache, selection, strength } => {
                let shared = match &cache.table {
                    Some(table) => Some(table.invalidate(selection.clone(), strength).await),
                    None => None,
                };
                cache.cut_memory(&selection, strength);
                let notice = || Notice::Changed {
                    cache: cache.spec.clone(),
                    selection,
                    change: Change::Invalidation(strength),
                };
                Ok((Ok(()), shared.unwrap_or_else(|| Ok(self.journal(notice())))?))
            }
            Step::Tag { region, strength } => {
                let shared = match &self.node.redis {
                    Some(redis) => Some(redis.invalidate_tag(region.clone(), strength).await),
                    None => None,
                };
                self.catalog.tagged().for_each(|cache| {
                    cache.cut_memory(&Selection::Region(region.clone()), strength)
                });
                Ok((
                    Ok(()),
                    shared.unwrap_or_else(|| Ok(self.journal(Notice::Tag { region, strength })))?,
                ))
            }
            Step::Raw(targets) => {
                if let Some(redis) = &self.node.redis {
                    redis.delete_raw(&targets).boxed().await?;
                }
                Ok((Ok(()), Receipt::default()))
            }
        }
    }

    async fn write(&self, cache: &Cache, key: Key, entry: Option<Entry>) -> Outcome {
        cache.note(Event::Write);
        let Some(table) = &cache.table else {
            let stored = cache.state.shelf.write(&key, entry);
            let notice = Notice::Changed {
                cache: cache.spec.clone(),
                selection: Selection::Entry(key),
                change: Change::Write,
            };
            return Ok((stored, self.journal(notice)));
        };
        let ticket = cache.state.shelf.ticket(&key);
        let entry = entry.map(|entry| cache.known_as_of(entry, &key, self.node.clock.now()));
        let outcome = table.write(&key, entry.as_ref().map(|entry| cache.offer(entry))).await;
        _ = ticket.commit(entry.filter(|_| matches!(outcome, Ok((Ok(()), _)))));
        outcome
    }

    fn journal(&self, notice: Notice) -> Receipt {
        Receipt { position: self.node.journal.append(notice), ..Receipt::default() }
    }
}

impl Cache {
    fn cut_memory(&self, selection: &Selection, strength: Strength) {
        tracing::debug!(cache = self.spec.name, ?selection, ?strength, "invalidated");
        self.note(Event::Invalidation);
        self.state.shelf.invalidate(selection, strength);
    }
}
