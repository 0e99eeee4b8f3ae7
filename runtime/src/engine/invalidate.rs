//! Invalidation: from targets to the entries that they cover.

use std::borrow::Cow;
use std::sync::Arc;

use foldhash::HashSet;
use larder_sdk::{NamedParts, Selector, Target};

use super::{Cache, Catalog, Engine, Event};
use crate::model::{Error, GivenPart, Region, Selection, Strength};

/// An invalidation in one cache.
pub struct Cut {
    pub cache: Arc<Cache>,
    pub selection: Selection,
    pub strength: Strength,
}

impl Cut {
    fn all_of(cache: &Arc<Cache>, strength: Strength) -> Self {
        Self { cache: cache.clone(), selection: Selection::Region(Region::all()), strength }
    }

    pub fn dependents_of(
        cache: &Cache,
        strength: Strength,
        catalog: &Catalog,
    ) -> impl Iterator<Item = Self> {
        catalog
            .dependents(&cache.spec.name)
            .iter()
            .map(move |dependent| Self::all_of(dependent, strength))
    }
}

impl Engine {
    /// If any target is bad, nothing is invalidated.
    pub async fn invalidate(&self, targets: &[Target]) -> Result<(), Error> {
        self.limits().check_batch_keys(targets.len())?;
        let catalog = self.catalog();
        let mut cuts = Vec::with_capacity(targets.len());
        for (index, target) in targets.iter().enumerate() {
            self.resolve(target, &catalog, &mut cuts).map_err(|error| error.in_item(index))?;
            tokio::task::consume_budget().await;
        }
        self.cut_with_dependents(cuts, &catalog).await
    }

    fn resolve(
        &self,
        target: &Target,
        catalog: &Catalog,
        cuts: &mut Vec<Cut>,
    ) -> Result<(), Error> {
        let strength = if target.soft { Strength::Soft } else { Strength::Hard };
        let mut cut = |cache: &Arc<Cache>, selection| {
            cuts.push(Cut { cache: cache.clone(), selection, strength })
        };
        match &target.selector {
            Selector::Entry { cache, key } => {
                let cache = catalog.get(cache)?;
                cut(cache, Selection::Entry(cache.key(given(key))?));
            }
            Selector::Partition { cache, partition, matching } => {
                let cache = catalog.get(cache)?;
                cut(cache, Selection::Region(cache.region(given(partition), given(matching))?));
            }
            Selector::All { cache } => cut(catalog.get(cache)?, Selection::Region(Region::all())),
            Selector::Tag(tag) => {
                self.limits().check_key(tag.len())?;
                for cache in catalog.caches().filter(|cache| cache.spec.hooks.tags) {
                    cut(cache, Selection::Region(Region::tag(tag)));
                }
            }
            _ => {
                return Err(Error::BadRequest(
                    "this kind of target needs a newer Larder".to_owned(),
                ));
            }
        }
        Ok(())
    }

    /// Dependents go last, so that none is computed again from a source that is still old.
    pub(super) async fn cut_with_dependents(
        &self,
        cuts: Vec<Cut>,
        catalog: &Catalog,
    ) -> Result<(), Error> {
        let mut sources = HashSet::default();
        let distinct =
            cuts.iter().filter(|cut| sources.insert((&cut.cache.spec.name, cut.strength)));
        let dependents = distinct
            .flat_map(|cut| Cut::dependents_of(&cut.cache, cut.strength, catalog))
            .collect();
        self.cut(cuts).await?;
        self.cut(dependents).await
    }

    pub(super) async fn cut(&self, cuts: Vec<Cut>) -> Result<(), Error> {
        for Cut { cache, selection, strength } in cuts {
            tracing::debug!(cache = cache.spec.name, ?selection, ?strength, "invalidated");
            cache.note(Event::Invalidation);
            cache.state.shelf.invalidate(&selection, strength);
        }
        Ok(())
    }
}

pub fn given(parts: &NamedParts) -> impl Iterator<Item = GivenPart<'_>> {
    parts.iter().map(|(name, text)| (Cow::from(name), text.as_ref().map(Cow::from)))
}
