//! Invalidation: from targets to the entries that they cover.

use std::borrow::Cow;
use std::sync::Arc;

use larder_sdk::{NamedParts, Selector, Target};

use crate::engine::Engine;
use crate::engine::cache::Cache;
use crate::engine::catalog::Catalog;
use crate::engine::commit::{Committed, Step};
use crate::engine::write::WriteOptions;
use crate::model::{Error, GivenPart, Key, RawTarget, Region, Selection, Strength};

impl Engine {
    /// If any target is bad, nothing is invalidated.
    pub async fn invalidate(
        &self,
        targets: &[Target],
        options: &WriteOptions,
    ) -> Result<Committed, Error> {
        self.limits().check_batch_keys(targets.len())?;
        let catalog = self.catalog();
        let (mut steps, mut raw) = (Vec::with_capacity(targets.len()), Vec::new());
        for (index, target) in targets.iter().enumerate() {
            match self.resolve(target, &catalog).map_err(|error| error.in_item(index))? {
                Step::Raw(targets) => raw.extend(targets),
                step => steps.push(step),
            }
            tokio::task::consume_budget().await;
        }
        steps.extend((!raw.is_empty()).then_some(Step::Raw(raw)));
        self.node.commit_or_postpone(steps, options).await
    }

    /// For keys that have already been through their hooks.
    pub async fn invalidate_entries(
        &self,
        entries: Vec<(Arc<Cache>, Key)>,
    ) -> Result<Committed, Error> {
        self.limits().check_batch_keys(entries.len())?;
        let steps = entries.into_iter().map(|(cache, key)| Step::drop_entry(&cache, key));
        self.node.commit(steps.collect(), false).await
    }

    fn resolve(&self, target: &Target, catalog: &Catalog) -> Result<Step, Error> {
        let strength = if target.soft { Strength::Soft } else { Strength::Hard };
        let cut = |cache: &Arc<Cache>, selection| Step::Invalidate {
            cache: cache.clone(),
            selection,
            strength,
        };
        Ok(match &target.selector {
            Selector::Entry { cache, key } => {
                let cache = catalog.get(cache)?;
                cut(cache, Selection::Entry(cache.key(given(key))?))
            }
            Selector::Partition { cache, partition, matching } => {
                let cache = catalog.get(cache)?;
                cut(cache, Selection::Region(cache.region(given(partition), given(matching))?))
            }
            Selector::All { cache } => cut(catalog.get(cache)?, Selection::all()),
            Selector::Tag(tag) => {
                self.limits().check_key(tag.len())?;
                Step::Tag { region: Region::tag(tag), strength }
            }
            Selector::RawKey(key) => self.resolve_raw(RawTarget::Key(key.clone()), strength)?,
            Selector::RawFamily(family) => {
                self.resolve_raw(RawTarget::Family(family.clone()), strength)?
            }
            _ => {
                return Err(Error::BadRequest(
                    "this kind of target needs a newer Larder".to_owned(),
                ));
            }
        })
    }

    fn resolve_raw(&self, target: RawTarget, strength: Strength) -> Result<Step, Error> {
        let refuse = |why: &str| {
            Err(Error::BadRequest(format!("a raw target deletes keys in Redis, {why}")))
        };
        let Some(redis) = &self.node.redis else {
            return refuse("and there is none; give `--redis`");
        };
        if strength == Strength::Soft {
            return refuse("so it cannot be `soft`");
        }
        self.limits().check_key(target.name().len())?;
        redis.check_raw(&target)?;
        Ok(Step::Raw(vec![target]))
    }
}

pub fn given(parts: &NamedParts) -> impl Iterator<Item = GivenPart<'_>> {
    parts.iter().map(|(name, text)| (Cow::from(name), text.as_ref().map(Cow::from)))
}

pub fn owned(parts: Vec<GivenPart>) -> NamedParts {
    parts.into_iter().map(|(name, text)| (name.into_owned(), text.map(Cow::into_owned))).collect()
}
