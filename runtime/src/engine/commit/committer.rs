//! Applying and logging changes.

use std::iter::once;
use std::sync::Arc;

use futures_util::{FutureExt, StreamExt, stream};
use parking_lot::RwLock;

use super::entry_write::{write_entry, write_to_memory};
use super::journal::{Journal, Notice};
use super::open_commits::OpenCommits;
use super::reach::Reach;
use super::step::{Dependents, Step, StepOutcome, Terms};
use super::targets;
use super::together::{Gate, Premise, take_together};
use crate::engine::context::Context;
use crate::engine::stats::{Event, Recorder, Traffic};
use crate::engine::tiers::Tiers;
use crate::model::{
    Change, Condition, Entry, Error, Key, NotStored, Position, Selection, Stored, Strength,
};
use crate::redis::{Receipt, Redis};

/// These share a connection, so they cost about one round trip together.
const MAX_CONCURRENT_STEPS: usize = 512;

/// What became of a change.
pub struct Committed {
    /// For each step or, from `Engine::change`, for each key.
    pub outcomes: Vec<Stored>,
    /// A node that has followed the log this far reflects every step.
    pub position: Position,
    /// The change is accepted, but other nodes see it only after a commit or once Redis is back.
    pub is_pending: bool,
    /// How many live values it has invalidated by their keys.
    pub removed: usize,
}

impl Committed {
    /// For changes that did nothing.
    pub fn of(outcomes: Vec<Stored>) -> Self {
        Self { outcomes, position: Position::default(), is_pending: false, removed: 0 }
    }

    /// With a later change's outcomes after its own.
    pub fn and(mut self, later: Self) -> Self {
        self.outcomes.extend(later.outcomes);
        self.position.advance_to(&later.position);
        Self {
            is_pending: self.is_pending || later.is_pending,
            removed: self.removed + later.removed,
            ..self
        }
    }

    /// For a change of one key.
    pub fn outcome(&self) -> Stored {
        self.outcomes.iter().copied().collect()
    }
}

/// One commit, and the caches that were serving when it began.
struct Commit {
    committer: Arc<Committer>,
    reach: Arc<Reach>,
}

/// How a commit's own steps are taken.
enum Manner {
    Apart,
    Together(Vec<Premise>),
}

/// Takes every change that this node makes to the tiers, and logs it.
pub struct Committer {
    context: Arc<Context>,
    redis: Option<Arc<Redis>>,
    recorder: Arc<Recorder>,
    /// The change log, where there is no Redis.
    pub journal: Journal,
    pub gate: Gate,
    open: OpenCommits,
    reach: RwLock<Arc<Reach>>,
}

impl Committer {
    pub fn new(context: Arc<Context>, redis: Option<Arc<Redis>>, recorder: Arc<Recorder>) -> Self {
        Self {
            context,
            redis,
            recorder,
            journal: Journal::new(),
            gate: Gate::default(),
            open: OpenCommits::default(),
            reach: RwLock::default(),
        }
    }

    pub fn reach(&self) -> Arc<Reach> {
        self.reach.read().clone()
    }

    /// No commit begins while `publish` puts these same caches in service.
    pub fn replace_reach(&self, next: Reach, publish: impl FnOnce()) {
        let mut reach = self.reach.write();
        publish();
        *reach = Arc::new(next);
    }

    /// How far this node reflects the change log.
    pub fn position(&self) -> Position {
        self.redis.as_ref().map_or_else(|| self.journal.head(), |redis| redis.log.followed())
    }

    /// Returns once the commits that have begun by now are in memory too.
    pub async fn settle(&self) {
        self.open.settle().await;
    }

    /// What Redis cannot do now is replayed once it is back.
    pub async fn clear_dependents(self: &Arc<Self>, source: &Arc<Tiers>) {
        _ = self.commit(vec![Step::InvalidateDependents(source.clone())], Dependents::Clear).await;
    }

    /// A miss has found a row, which may be one that nobody announced.
    pub async fn note_new_row(self: &Arc<Self>, cache: &Arc<Tiers>) {
        if cache.rules.spec.miss_clears_dependents {
            self.clear_dependents(cache).await;
        }
    }

    /// Whether a write to this cache is one step that waits for nothing.
    pub fn can_write_at_once(&self, cache: &Arc<Tiers>) -> bool {
        self.redis.is_none() && self.ends_at(cache)
    }

    /// Whether these tiers are serving, and a change to them reaches no others.
    pub fn ends_at(&self, cache: &Arc<Tiers>) -> bool {
        self.reach.read().ends_at(cache)
    }

    /// Commits a write for which [`can_write_at_once`](Self::can_write_at_once) has just held.
    #[inline]
    pub fn write_at_once(
        &self,
        cache: &Tiers,
        key: &Key,
        entry: Option<Entry>,
        terms: Option<Terms>,
    ) -> Stored {
        write_to_memory(cache, &self.journal, key, entry, terms).0
    }

    /// The steps run in no order. If Redis is out of reach, memory is still invalidated.
    pub async fn commit(
        self: &Arc<Self>,
        steps: Vec<Step>,
        dependents: Dependents,
    ) -> Result<Committed, Error> {
        self.begin(steps, Manner::Apart, dependents).await
    }

    /// Takes writes that have no terms at one moment, if the premises hold then. If not, the outcome is `ConditionUnmet`.
    pub async fn commit_together(
        self: &Arc<Self>,
        premises: Vec<Premise>,
        writes: Vec<Step>,
        dependents: Dependents,
    ) -> Result<Committed, Error> {
        self.begin(writes, Manner::Together(premises), dependents).await
    }

    async fn begin(
        self: &Arc<Self>,
        steps: Vec<Step>,
        manner: Manner,
        dependents: Dependents,
    ) -> Result<Committed, Error> {
        let committing = Commit { committer: self.clone(), reach: self.reach() }
            .run_with_targets(steps, manner, dependents)
            .boxed();
        if self.redis.is_none() {
            return committing.await;
        }
        let (committer, number) = (self.clone(), self.open.begin());
        // A caller that leaves must not stop a change between one tier and the next.
        self.context.finish(committing.inspect(move |_| committer.open.end(number))).await?
    }

    /// For a change that the origin has made, which an outage of Redis cannot fail.
    pub async fn commit_confirmed(
        self: &Arc<Self>,
        steps: Vec<Step>,
        dependents: Dependents,
    ) -> Result<Committed, Error> {
        let outcomes = vec![Err(NotStored::RedisDown); steps.len()];
        match self.commit(steps, dependents).await {
            Err(Error::Unavailable(_)) => {
                Ok(Committed { is_pending: true, ..Committed::of(outcomes) })
            }
            committed => committed,
        }
    }
}

impl Commit {
    /// Takes the steps, and then invalidates what their policies say that they outdate.
    async fn run_with_targets(
        self,
        steps: Vec<Step>,
        manner: Manner,
        dependents: Dependents,
    ) -> Result<Committed, Error> {
        let changes = steps
            .iter()
            .enumerate()
            .filter_map(|(index, step)| Some((index, targets::Change::of(step)?)));
        let changes = Vec::from_iter(changes.filter(|_| dependents == Dependents::Clear));
        if changes.is_empty() {
            return self.run(steps, manner, dependents).await;
        }
        let follow = |(index, change): (usize, targets::Change)| {
            change.follow(&self.reach).map(move |steps| (index, steps)).boxed()
        };
        let followed: Vec<_> =
            stream::iter(changes).map(follow).buffered(MAX_CONCURRENT_STEPS).collect().await;
        let committed = self.run(steps, manner, dependents).await;
        let was_made = |index: usize| {
            !committed
                .as_ref()
                .is_ok_and(|made| made.outcomes[index] == Err(NotStored::ConditionUnmet))
        };
        let targets = Vec::from_iter(
            followed.into_iter().filter(|&(index, _)| was_made(index)).flat_map(|(_, steps)| steps),
        );
        let (outdated, mut committed) =
            (self.run(targets, Manner::Apart, dependents).await, committed?);
        committed.position.advance_to(&outdated?.position);
        Ok(committed)
    }

    async fn run(
        &self,
        steps: Vec<Step>,
        manner: Manner,
        dependents: Dependents,
    ) -> Result<Committed, Error> {
        let (count, successors) = (steps.len(), self.reach.successors_of(&steps));
        let generations = self.reach.dependents_of(&steps);
        let all = steps.iter().chain(&successors).chain(generations.iter().flatten());
        let reached = all.flat_map(|step| self.reach.caches_of(step));
        let mut done = Vec::new();
        for table in reached.filter_map(|cache| cache.table.as_ref()) {
            if !done.contains(&table.name) {
                done.push(table.name.clone());
            }
        }

        let Committer { journal, gate, .. } = &*self.committer;
        let mut outcomes = match manner {
            Manner::Apart => self.take_all(steps).await,
            Manner::Together(premises) => match take_together(journal, gate, &premises, steps)
                .boxed()
                .await
            {
                Some(outcomes) => outcomes,
                None => {
                    return Ok(Committed::of(vec![Err(NotStored::ConditionUnmet); count.max(1)]));
                }
            },
        };
        let removed = outcomes.iter().flatten().map(|(_, receipt)| receipt.removed).sum();
        let generations = generations.into_iter().filter(|_| dependents == Dependents::Clear);
        for generation in once(successors).chain(generations).filter(|steps| !steps.is_empty()) {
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
        if let Some(redis) = &self.committer.redis {
            redis.invalidator.clear_outdated(&mut total, done).await?;
        }
        failure?;
        verdicts.truncate(count);
        Ok(Committed { outcomes: verdicts, position: total.position, is_pending: false, removed })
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
            Step::Write { cache, key, entry, verdict, terms, .. } => {
                let (stored, receipt) =
                    write_entry(&cache, &self.committer.journal, key, entry, terms).await?;
                // An unmet condition means that nothing was done, whatever the policy has said.
                Ok((
                    if stored == Err(NotStored::ConditionUnmet) {
                        stored
                    } else {
                        verdict.and(stored)
                    },
                    receipt,
                ))
            }
            Step::Invalidate { cache, selection, strength } => {
                cache.journal.note_own(&selection, None);
                cache.rules.stats.record(|| Traffic::Invalidated(selection.clone(), strength));
                let shared = match &cache.table {
                    Some(table) => Some(table.invalidate(selection.clone(), strength).await),
                    None => None,
                };
                let removed = invalidate_memory(&cache, &selection, strength).into();
                let notice = || Notice::Changed {
                    cache: cache.rules.spec.clone(),
                    selection,
                    change: Change::Invalidation(strength),
                };
                let logged = || Ok(Receipt { removed, ..self.committer.journal.log(notice()) });
                Ok((Ok(()), shared.unwrap_or_else(logged)?))
            }
            Step::Tag { region, strength } => {
                self.committer.recorder.record(None, || {
                    Traffic::Invalidated(Selection::Region(region.clone()), strength)
                });
                self.reach.tagged().for_each(|cache| {
                    cache.journal.note_own(&Selection::Region(region.clone()), None)
                });
                let shared = match &self.committer.redis {
                    Some(redis) => {
                        Some(redis.invalidator.invalidate_tag(region.clone(), strength).await)
                    }
                    None => None,
                };
                self.reach.tagged().for_each(|cache| {
                    invalidate_memory(cache, &Selection::Region(region.clone()), strength);
                });
                Ok((
                    Ok(()),
                    shared.unwrap_or_else(|| {
                        Ok(self.committer.journal.log(Notice::Tag { region, strength }))
                    })?,
                ))
            }
            Step::Raw(targets) => {
                if let Some(redis) = &self.committer.redis {
                    redis.raw.delete(&targets).boxed().await?;
                }
                Ok((Ok(()), Receipt::default()))
            }
            Step::InvalidateDependents(_) => Ok((Ok(()), Receipt::default())),
        }
    }
}

/// Returns whether it has removed a live value by its key.
fn invalidate_memory(cache: &Tiers, selection: &Selection, strength: Strength) -> bool {
    tracing::debug!(cache = cache.rules.spec.name, ?selection, ?strength, "invalidated");
    cache.rules.stats.note(Event::Invalidation);
    if let (Selection::Entry(key), Strength::Hard) = (selection, strength) {
        return cache.memory.take(key, &cache.rules.test(Condition::Present));
    }
    cache.memory.invalidate(selection, strength);
    false
}
