//! What a policy says that a change to one entry outdates in other caches.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashSet;
use larder_sdk::{Selector, Target};

use super::reach::Reach;
use super::step::Step;
use crate::engine::context::work_on;
use crate::engine::tiers::Tiers;
use crate::model::{Error, Hook, Key, Limits, Region, Selection, Strength, Tier, Value, given};

/// One change is followed through this many targets. Past that, it counts as a failure of the hook.
const MAX_FOLLOWED: usize = 1024;

/// A key that has changed, and its new value if it has one.
pub struct Change {
    cache: Arc<Tiers>,
    key: Key,
    value: Option<Value>,
}

impl Change {
    /// None unless the step changes one entry of a cache that names targets.
    pub fn of(step: &Step) -> Option<Self> {
        let (cache, key, value) = match step {
            Step::Write { cache, key, written, .. } => (cache, key, written.as_ref()),
            Step::Invalidate { cache, selection: Selection::Entry(key), .. } => (cache, key, None),
            _ => return None,
        };
        cache.rules.spec.hooks.invalidates.then(|| Self {
            cache: cache.clone(),
            key: key.clone(),
            value: value.cloned(),
        })
    }

    /// Call it before the change, while the old value is there. A target that is an entry has its own targets, and
    /// none is taken twice, so a cycle ends. If they cannot be told, the module's other caches are cleared.
    pub async fn follow(self, reach: &Reach) -> Vec<Step> {
        let name_of = |cache: &Tiers| cache.rules.spec.name.clone();
        let (mut steps, source) = (Vec::new(), self.cache.clone());
        let own = |strength| (Some(name_of(&source)), Selection::Entry(self.key.clone()), strength);
        let mut seen = HashSet::from_iter([own(Strength::Hard), own(Strength::Soft)]);
        let mut waiting = VecDeque::from([self]);
        while let Some(change) = waiting.pop_front() {
            let found = match change.steps(reach).await {
                Ok(found) if steps.len() + found.len() <= MAX_FOLLOWED => found,
                Ok(_) => {
                    source.rules.note_failure(
                        Hook::Targets,
                        format!("a change may lead to {MAX_FOLLOWED} targets"),
                    );
                    return steps
                        .into_iter()
                        .chain(reach.siblings_of(&source).map(Step::clear))
                        .collect();
                }
                Err(()) => reach.siblings_of(&change.cache).map(Step::clear).collect(),
            };
            for step in found {
                let identity = match &step {
                    Step::Invalidate { cache, selection, strength } => {
                        (Some(name_of(cache)), selection.clone(), *strength)
                    }
                    Step::Tag { region, strength } => {
                        (None, Selection::Region(region.clone()), *strength)
                    }
                    _ => continue,
                };
                if seen.insert(identity) {
                    waiting.extend(Self::of(&step));
                    steps.push(step);
                }
            }
        }
        steps
    }

    async fn steps(&self, reach: &Reach) -> Result<Vec<Step>, ()> {
        let (rules, key) = (self.cache.rules.clone(), self.key.clone());
        let previous = match self.cache.previous(&key, self.cache.last()).await {
            Err(_) => self.cache.previous(&key, Tier::Memory).await,
            previous => previous,
        };
        let old = previous.ok().and_then(|(_, entry)| entry?.value);
        let values = Vec::from_iter(old.into_iter().chain(self.value.clone()));
        let size = values.iter().map(|value| value.bytes.len()).sum();
        let targets = work_on(size, move || rules.targets(&key, &values)).await.map_err(drop)?;
        let steps =
            targets.iter().filter_map(|target| step_for(target, &self.cache, reach).transpose());
        let refusal = |error| {
            self.cache
                .rules
                .note_failure(Hook::Targets, format!("one of its targets is refused: {error}"))
        };
        steps.collect::<Result<_, _>>().map_err(refusal)
    }
}

/// None for a cache that is not loaded, and so holds nothing.
fn step_for(target: &Target, source: &Tiers, reach: &Reach) -> Result<Option<Step>, Error> {
    match &target.selector {
        Selector::Tag(tag) => Step::for_tag(tag, target, source.rules.limits()).map(Some),
        Selector::Entry { cache, .. }
        | Selector::Partition { cache, .. }
        | Selector::All { cache } => {
            reach.get(cache).map(|cache| Step::for_target(cache, target)).transpose()
        }
        _ => Ok(None),
    }
}

impl Step {
    /// For a target that names this cache.
    pub fn for_target(cache: &Arc<Tiers>, target: &Target) -> Result<Self, Error> {
        let selection = match &target.selector {
            Selector::Entry { key, .. } => Selection::Entry(cache.rules.key(given(key))?),
            Selector::Partition { partition, matching, .. } => {
                Selection::Region(cache.rules.region(given(partition), given(matching))?)
            }
            _ => Selection::all(),
        };
        Ok(Self::Invalidate {
            cache: cache.clone(),
            selection,
            strength: Strength::soft_if(target.soft),
        })
    }

    /// For a target that names this tag.
    pub fn for_tag(tag: &str, target: &Target, limits: &Limits) -> Result<Self, Error> {
        limits.check_key(tag.len())?;
        Ok(Self::Tag { region: Region::tag(tag), strength: Strength::soft_if(target.soft) })
    }
}
