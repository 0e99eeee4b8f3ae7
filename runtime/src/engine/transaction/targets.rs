//! Invalidation: from targets to the entries that they cover.

use std::borrow::Cow;

use larder_sdk::{NamedParts, Selector, Target};

use crate::engine::catalog::Catalog;
use crate::engine::commit::Step;
use crate::model::{Error, GivenPart, Limits, RawTarget, Strength};
use crate::redis::Redis;

pub fn resolve_target(
    target: &Target,
    catalog: &Catalog,
    limits: &Limits,
    redis: Option<&Redis>,
) -> Result<Step, Error> {
    let strength = Strength::soft_if(target.soft);
    Ok(match &target.selector {
        Selector::Entry { cache, .. }
        | Selector::Partition { cache, .. }
        | Selector::All { cache } => Step::for_target(&catalog.get(cache)?.tiers, target)?,
        Selector::Tag(tag) => Step::for_tag(tag, target, limits)?,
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
    redis.raw.check(&target)?;
    Ok(Step::Raw(vec![target]))
}

pub fn owned(parts: Vec<GivenPart>) -> NamedParts {
    parts.into_iter().map(|(name, text)| (name.into_owned(), text.map(Cow::into_owned))).collect()
}
