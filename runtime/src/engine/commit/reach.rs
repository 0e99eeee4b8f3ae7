//! Which caches a change reaches besides its own.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::step::Step;
use crate::engine::tiers::Tiers;
use crate::model::{Selection, Strength};

/// The tiers of the caches that are serving, and how they depend on each other.
#[derive(Default)]
pub struct Reach {
    caches: HashMap<String, Arc<Tiers>>,
    /// For each cache, those that depend on it, directly or not.
    dependents: HashMap<String, Vec<Arc<Tiers>>>,
    /// The addresses of the tiers that have no dependents and name no targets.
    leaves: HashSet<usize>,
}

impl Reach {
    pub fn new(caches: impl Iterator<Item = Arc<Tiers>>) -> Self {
        let caches: HashMap<_, _> =
            caches.map(|cache| (cache.rules.spec.name.clone(), cache)).collect();
        let sources = caches.values().flat_map(|cache| &cache.rules.spec.depends_on);
        let dependents: HashMap<_, Vec<_>> =
            sources.map(|source| (source.clone(), find_dependents(source, &caches))).collect();
        let leaves =
            caches.iter().filter(|(name, _)| dependents.get(*name).is_none_or(Vec::is_empty));
        let leaves = leaves.filter(|(_, cache)| !cache.rules.spec.hooks.invalidates);
        let leaves = leaves.map(|(_, cache)| Arc::as_ptr(cache).addr()).collect();
        Self { caches, dependents, leaves }
    }

    /// Whether these tiers are serving, and a change to them reaches no others.
    pub fn ends_at(&self, cache: &Arc<Tiers>) -> bool {
        self.leaves.contains(&Arc::as_ptr(cache).addr())
    }

    pub fn get(&self, name: &str) -> Option<&Arc<Tiers>> {
        self.caches.get(name)
    }

    /// The other caches of this one's module.
    pub fn siblings_of(&self, cache: &Tiers) -> impl Iterator<Item = &Arc<Tiers>> {
        let others =
            cache.rules.policy.caches.iter().filter(|other| other.name != cache.rules.spec.name);
        others.filter_map(|other| self.get(&other.name))
    }

    /// The caches whose entries may have tags.
    pub fn tagged(&self) -> impl Iterator<Item = &Arc<Tiers>> {
        self.caches.values().filter(|cache| cache.rules.spec.hooks.tags)
    }

    pub fn dependents(&self, name: &str) -> &[Arc<Tiers>] {
        self.dependents.get(name).map_or(&[], Vec::as_slice)
    }

    pub fn caches_of<'a>(&'a self, step: &'a Step) -> impl Iterator<Item = &'a Arc<Tiers>> {
        let named = match step {
            Step::Write { cache, .. }
            | Step::Invalidate { cache, .. }
            | Step::InvalidateDependents(cache) => Some(cache),
            Step::Tag { .. } | Step::Raw(_) => None,
        };
        let tagged = matches!(step, Step::Tag { .. }).then(|| self.tagged());
        named.into_iter().chain(tagged.into_iter().flatten())
    }

    /// A change that began before a reload must also reach what the new layout has loaded since.
    pub fn successors_of(&self, steps: &[Step]) -> Vec<Step> {
        let mut seen = HashSet::default();
        let successor = |step: &Step| {
            let (Step::Write { cache, .. } | Step::Invalidate { cache, .. }) = step else {
                return None;
            };
            let present = self.caches.get(&cache.rules.spec.name)?;
            let is_new = !present.has_layout_of(cache);
            (is_new && seen.insert(&present.rules.spec.name)).then(|| Step::clear(present))
        };
        steps.iter().filter_map(successor).collect()
    }

    /// Each comes after its sources, so that none is computed again from one that is still old.
    pub fn dependents_of(&self, steps: &[Step]) -> Vec<Vec<Step>> {
        let (mut seen, mut generations) = (HashSet::default(), BTreeMap::<_, Vec<_>>::new());
        for step in steps {
            let strength = match step {
                Step::Invalidate { strength, .. } | Step::Tag { strength, .. } => *strength,
                Step::Write { .. } | Step::InvalidateDependents(_) | Step::Raw(_) => Strength::Hard,
            };
            let dependents =
                self.caches_of(step).flat_map(|source| self.dependents(&source.rules.spec.name));
            for cache in dependents.filter(|cache| seen.insert((&cache.rules.spec.name, strength)))
            {
                // A source has more dependents than any of them has.
                let generation = generations
                    .entry(Reverse(self.dependents(&cache.rules.spec.name).len()))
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
}

/// Leaves out the source itself, so that a write in a cycle of dependencies is kept.
fn find_dependents(source: &str, caches: &HashMap<String, Arc<Tiers>>) -> Vec<Arc<Tiers>> {
    let mut others: Vec<_> =
        caches.values().filter(|cache| cache.rules.spec.name != source).collect();
    let (mut found, mut sources) = (Vec::new(), vec![source]);
    while let Some(source) = sources.pop() {
        for cache in others
            .extract_if(.., |cache| cache.rules.spec.depends_on.iter().any(|name| name == source))
        {
            sources.push(&cache.rules.spec.name);
            found.push(cache.clone());
        }
    }
    found
}
