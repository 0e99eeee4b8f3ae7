//! One commit: its steps, then the targets that their policies name, and the caches that depend on them.

use std::iter::once;
use std::sync::Arc;

use futures_util::{FutureExt, StreamExt, stream};

use super::committed::Committed;
use super::entry_write::write_entry;
use super::journal::{Journal, Notice};
use super::reach::Reach;
use super::step::{Dependents, Step, StepOutcome};
use super::targets;
use super::together::{Gate, Premise, take_together};
use crate::engine::stats::{Event, Recorder, Traffic};
use crate::engine::tiers::Tiers;
use crate::model::{Change, Condition, Error, NotStored, Selection, Strength};
use crate::redis::{Receipt, Redis};

/// These share a connection, so they cost about one round trip together.
const MAX_CONCURRENT_STEPS: usize = 512;

/// One commit, and the caches that were serving when it began.
pub struct Commit<'a> {
    pub redis: Option<&'a Redis>,
    pub journal: &'a Journal,
    pub gate: &'a Gate,
    pub recorder: &'a Recorder,
    pub reach: Arc<Reach>,
}

/// How a commit's own steps are taken.
pub enum Manner {
    Apart,
    Together(Vec<Premise>),
}

impl Commit<'_> {
    /// Takes the steps, and then invalidates what their policies say that they outdate.
    pub async fn run_with_targets(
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

        let refusal = || Ok(Committed::of(vec![Err(NotStored::ConditionUnmet); count.max(1)]));
        let mut outcomes = match manner {
            Manner::Apart => self.take_all(steps).await,
            Manner::Together(premises) => {
                match take_together(self.journal, self.gate, &premises, steps).boxed().await {
                    Some(outcomes) => outcomes,
                    None => return refusal(),
                }
            }
        };
        let is_refused =
            |outcome: &StepOutcome| matches!(outcome, Ok((Err(NotStored::ConditionUnmet), _)));
        if count > 0 && outcomes.iter().all(is_refused) {
            return refusal();
        }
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
        if let Some(redis) = self.redis {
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
                    write_entry(&cache, self.journal, key, entry, terms).await?;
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
                let logged = || Ok(Receipt { removed, ..self.journal.log(notice()) });
                Ok((Ok(()), shared.unwrap_or_else(logged)?))
            }
            Step::Tag { region, strength } => {
                self.recorder.record(None, || {
                    Traffic::Invalidated(Selection::Region(region.clone()), strength)
                });
                self.reach.tagged().for_each(|cache| {
                    cache.journal.note_own(&Selection::Region(region.clone()), None)
                });
                let shared = match self.redis {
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
                        Ok(self.journal.log(Notice::Tag { region, strength }))
                    })?,
                ))
            }
            Step::Raw(targets) => {
                if let Some(redis) = self.redis {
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
