//! The one path by which writes and invalidations reach the tiers: Redis, then memory.

mod entry_write;
mod journal;
mod open_commits;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::iter::once;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashSet;
use futures_util::{FutureExt, StreamExt, stream};

pub use self::journal::Journal;
pub use self::open_commits::UnderWay;
use crate::engine::cache::Cache;
use crate::engine::catalog::Catalog;
use crate::engine::node::Node;
use crate::engine::stats::{Event, Traffic};
use crate::engine::sync::Notice;
use crate::memory::FillGuard;
use crate::model::{
    Change, ClaimId, Entry, Error, Key, NotStored, Position, RawTarget, Region, Selection, Stored,
    Strength, Test,
};
use crate::redis::Receipt;

/// These share a connection, so they cost about one round trip together.
const MAX_CONCURRENT_STEPS: usize = 512;

#[expect(clippy::large_enum_variant, reason = "nearly every step is a write")]
pub enum Step {
    /// With no entry, it removes the one that the write has outdated, for the reason in `verdict`.
    Write {
        cache: Arc<Cache>,
        key: Key,
        entry: Option<Entry>,
        verdict: Stored,
        terms: Option<Terms>,
    },
    Invalidate {
        cache: Arc<Cache>,
        selection: Selection,
        strength: Strength,
    },
    Tag {
        region: Region,
        strength: Strength,
    },
    Raw(Vec<RawTarget>),
    /// What lies behind this cache has changed, which outdates only its dependents.
    InvalidateDependents(Arc<Cache>),
}

impl Step {
    pub fn drop_entry(cache: &Arc<Cache>, key: Key) -> Self {
        Self::Invalidate {
            cache: cache.clone(),
            selection: Selection::Entry(key),
            strength: Strength::Hard,
        }
    }

    pub fn clear(cache: &Arc<Cache>) -> Self {
        Self::Invalidate {
            cache: cache.clone(),
            selection: Selection::all(),
            strength: Strength::Hard,
        }
    }
}

/// How a write stands to the origin.
pub enum Terms {
    /// The origin has it, and no change since this fence may have been overtaken by it.
    Confirmed(Fence),
    /// The origin is owed it. None deletes.
    Behind(Option<Bytes>),
    /// The origin has no part in it, and it happens only if the cached entry passes this test.
    If(Test),
}

/// Notices any change to a key since it was taken.
pub enum Fence {
    Local(FillGuard),
    Shared(ClaimId),
}

pub struct Committed {
    /// For each step or, from `Engine::change`, for each key.
    pub outcomes: Vec<Stored>,
    /// A node that has followed the log this far reflects every step.
    pub position: Position,
    /// The change is accepted, but other nodes see it only after a commit or once Redis is back.
    pub is_pending: bool,
}

impl Committed {
    /// For a change of one key.
    pub fn outcome(&self) -> Stored {
        self.outcomes.iter().copied().collect()
    }
}

struct Commit {
    node: Arc<Node>,
    catalog: Arc<Catalog>,
}

pub type StepOutcome = Result<(Stored, Receipt), Error>;

impl Node {
    /// The steps run in no order. If Redis is out of reach, memory is still invalidated.
    pub async fn commit(
        self: &Arc<Self>,
        steps: Vec<Step>,
        keeps_dependents: bool,
    ) -> Result<Committed, Error> {
        let committing = Commit { node: self.clone(), catalog: self.catalog.load_full() }
            .run(steps, keeps_dependents)
            .boxed();
        if self.redis.is_none() {
            return committing.await;
        }
        let (node, number) = (self.clone(), self.commits.begin());
        // A caller that leaves must not stop a change between one tier and the next.
        self.finish(committing.inspect(move |_| node.commits.end(number))).await?
    }

    /// For a change that the origin has made, which an outage of Redis cannot fail.
    pub async fn commit_confirmed(
        self: &Arc<Self>,
        steps: Vec<Step>,
        keeps_dependents: bool,
    ) -> Result<Committed, Error> {
        let outcomes = vec![Err(NotStored::RedisDown); steps.len()];
        match self.commit(steps, keeps_dependents).await {
            Err(Error::Unavailable(_)) => {
                Ok(Committed { outcomes, position: Position::default(), is_pending: true })
            }
            committed => committed,
        }
    }

    /// Where there is no Redis, the change log is this node's own.
    pub fn log_locally(&self, notice: Notice) -> Receipt {
        Receipt { position: self.journal.append(notice), ..Receipt::default() }
    }
}

impl Commit {
    async fn run(self, steps: Vec<Step>, keeps_dependents: bool) -> Result<Committed, Error> {
        let (count, successors) = (steps.len(), self.successors_of(&steps));
        let dependents = self.dependents_of(&steps);
        let all = steps.iter().chain(&successors).chain(dependents.iter().flatten());
        let reached = all.flat_map(|step| self.caches_of(step));
        let mut done = Vec::new();
        for table in reached.filter_map(|cache| cache.table.as_ref()) {
            if !done.contains(&table.name) {
                done.push(table.name.clone());
            }
        }

        let mut outcomes = self.take_all(steps).await;
        let dependents = dependents.into_iter().filter(|_| !keeps_dependents);
        for generation in once(successors).chain(dependents).filter(|steps| !steps.is_empty()) {
            outcomes.extend(self.take_all(generation).await);
        }
        let (mut total, mut verdicts, mut failure) = (Receipt::default(), Vec::new(), Ok(()));
        for outcome in outcomes {
            match outcome {
                Ok((stored, receipt)) => {
                    verdicts.push(stored);
                    total.add(receipt);
                }
                Err(why) => failure = Err(why),
            }
        }
        if let Some(redis) = &self.node.redis {
            redis.clear_outdated(&mut total, done).await?;
        }
        failure?;
        verdicts.truncate(count);
        Ok(Committed { outcomes: verdicts, position: total.position, is_pending: false })
    }

    fn caches_of<'a>(&'a self, step: &'a Step) -> impl Iterator<Item = &'a Arc<Cache>> {
        let named = match step {
            Step::Write { cache, .. }
            | Step::Invalidate { cache, .. }
            | Step::InvalidateDependents(cache) => Some(cache),
            Step::Tag { .. } | Step::Raw(_) => None,
        };
        let tagged = matches!(step, Step::Tag { .. }).then(|| self.catalog.tagged());
        named.into_iter().chain(tagged.into_iter().flatten())
    }

    /// A change that began before a reload must also reach what the new layout has loaded since.
    fn successors_of(&self, steps: &[Step]) -> Vec<Step> {
        let mut seen = HashSet::default();
        let successor = |step: &Step| {
            let (Step::Write { cache, .. } | Step::Invalidate { cache, .. }) = step else {
                return None;
            };
            let present = self.catalog.get(&cache.spec.name).ok()?;
            let is_new = !present.has_layout_of(cache);
            (is_new && seen.insert(&present.spec.name)).then(|| Step::clear(present))
        };
        steps.iter().filter_map(successor).collect()
    }

    /// Each comes after its sources, so that none is computed again from one that is still old.
    fn dependents_of(&self, steps: &[Step]) -> Vec<Vec<Step>> {
        let (mut seen, mut generations) = (HashSet::default(), BTreeMap::<_, Vec<_>>::new());
        for step in steps {
            let strength = match step {
                Step::Invalidate { strength, .. } | Step::Tag { strength, .. } => *strength,
                Step::Write { .. } | Step::InvalidateDependents(_) | Step::Raw(_) => Strength::Hard,
            };
            let dependents =
                self.caches_of(step).flat_map(|source| self.catalog.dependents(&source.spec.name));
            for cache in dependents.filter(|cache| seen.insert((&cache.spec.name, strength))) {
                // A source has more dependents than any of them has.
                let generation = generations
                    .entry(Reverse(self.catalog.dependents(&cache.spec.name).len()))
                    .or_default();
                generation.push(Step::Invalidate {
                    cache: cache.clone(),
                    selection: Selection::all(),
                    strength,
                });
            }
        }
        generations.into_values().collect()
    }

    async fn take_all(&self, mut steps: Vec<Step>) -> Vec<StepOutcome> {
        // Most commits are of one step, which needs no scheduling.
        if steps.len() == 1 {
            return vec![self.take(steps.remove(0)).await];
        }
        stream::iter(steps)
            .map(|step| self.take(step))
            .buffered(MAX_CONCURRENT_STEPS)
            .collect()
            .await
    }

    async fn take(&self, step: Step) -> StepOutcome {
        match step {
            Step::Write { cache, key, entry, verdict, terms } => {
                cache.note_for_snapshots(
                    &Selection::Entry(key.clone()),
                    entry.as_ref().map(|entry| entry.id),
                );
                let (stored, receipt) = cache.write_to_tiers(key, entry, terms).await?;
                Ok((verdict.and(stored), receipt))
            }
            Step::Invalidate { cache, selection, strength } => {
                cache.note_for_snapshots(&selection, None);
                cache.record(|| Traffic::Invalidated(selection.clone(), strength));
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
                Ok((Ok(()), shared.unwrap_or_else(|| Ok(self.node.log_locally(notice())))?))
            }
            Step::Tag { region, strength } => {
                self.node.recorder.record(None, || {
                    Traffic::Invalidated(Selection::Region(region.clone()), strength)
                });
                self.catalog.tagged().for_each(|cache| {
                    cache.note_for_snapshots(&Selection::Region(region.clone()), None)
                });
                let shared = match &self.node.redis {
                    Some(redis) => Some(redis.invalidate_tag(region.clone(), strength).await),
                    None => None,
                };
                self.catalog.tagged().for_each(|cache| {
                    cache.cut_memory(&Selection::Region(region.clone()), strength)
                });
                Ok((
                    Ok(()),
                    shared.unwrap_or_else(|| {
                        Ok(self.node.log_locally(Notice::Tag { region, strength }))
                    })?,
                ))
            }
            Step::Raw(targets) => {
                if let Some(redis) = &self.node.redis {
                    redis.delete_raw(&targets).boxed().await?;
                }
                Ok((Ok(()), Receipt::default()))
            }
            Step::InvalidateDependents(_) => Ok((Ok(()), Receipt::default())),
        }
    }
}

impl Cache {
    fn cut_memory(&self, selection: &Selection, strength: Strength) {
        tracing::debug!(cache = self.spec.name, ?selection, ?strength, "invalidated");
        self.note(Event::Invalidation);
        self.state.memory.invalidate(selection, strength);
    }

    /// What Redis cannot do now is replayed once it is back.
    pub async fn clear_dependents(self: &Arc<Self>) {
        _ = self.node.commit(vec![Step::InvalidateDependents(self.clone())], false).await;
    }

    /// A miss has found a row, which may be one that nobody announced.
    pub async fn note_new_row(self: &Arc<Self>) {
        if self.spec.miss_clears_dependents {
            self.clear_dependents().await;
        }
    }
}
