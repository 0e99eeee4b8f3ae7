//! Invalidation: from targets to the entries that they cover.

use std::borrow::Cow;
use std::sync::Arc;

use larder_sdk::{NamedParts, Selector, Target};

use crate::engine::cache::Cache;
use crate::engine::catalog::Catalog;
use crate::engine::commit::Step;
use crate::model::{Error, GivenPart, Limits, RawTarget, Region, Selection, Strength};
use crate::redis::Redis;

pub fn resolve_target(
    target: &Target,
    catalog: &Catalog,
    limits: &Limits,
    redis: Option<&Redis>,
) -> Result<Step, Error> {
    let strength = if target.soft { Strength::Soft } else { Strength::Hard };
    let cut = |cache: &Arc<Cache>, selection| Step::Invalidate {
        cache: cache.tiers.clone(),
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
            limits.check_key(tag.len())?;
            Step::Tag { region: Region::tag(tag), strength }
        }
        Selector::RawKey(key) => resolve_raw(limits, redis, RawTarget::Key(key.clone()), strength)?,
        Selector::RawFamily(family) => {
            resolve_raw(limits, redis, RawTarget::Family(family.clone()), strength)?
        }
        _ => {
            return Err(Error::BadRequest("this kind of target needs a newer Larder".to_owned()));
        }
    })
}

fn resolve_raw(
    limits: &Limits,
    redis: Option<&Redis>,
    target: RawTarget,
    strength: Strength,
) -> Result<Step, Error> {
    let refuse =
        |why: &str| Err(Error::BadRequest(format!("a raw target deletes keys in Redis, {why}")));
    let Some(redis) = redis else {
        return refuse("and there is none; give `--redis`");
    };
    if strength == Strength::Soft {
        return refuse("so it cannot be `soft`");
    }
    limits.check_key(target.name().len())?;
    redis.check_raw(&target)?;
    Ok(Step::Raw(vec![target]))
}

pub fn given(parts: &NamedParts) -> impl Iterator<Item = GivenPart<'_>> {
    parts.iter().map(|(name, text)| (Cow::from(name), text.as_ref().map(Cow::from)))
}

pub fn owned(parts: Vec<GivenPart>) -> NamedParts {
    parts.into_iter().map(|(name, text)| (name.into_owned(), text.map(Cow::into_owned))).collect()
}
