//! An invalidation's target, as `/v1/invalidate` takes it.

use larder_sdk::{Selector, Target};
use serde::Deserialize;
use serde_json::{Value, json};

use super::request::json::Parts;
use crate::engine::Engine;
use crate::model::{CacheSpec, Selection, Strength, present};

const SHAPES: &str = "a target is a `cache` with one of `entry`, `partition` and `all`, or a `raw_key`, a `raw_family` or a `tag` alone";

/// As `/v1/invalidate` takes it. A tag has no cache.
pub fn as_target(
    engine: &Engine,
    cache: Option<&CacheSpec>,
    selection: &Selection,
    strength: Strength,
) -> Value {
    // Only the layout in force has hooks that a key could meet again.
    let in_force = cache.and_then(|spec| engine.in_force(spec));
    let mut target = match (cache, selection) {
        (Some(cache), Selection::Entry(key)) => {
            let entry =
                in_force.map_or_else(|| cache.key_as_json(key), |cache| cache.key_as_json(key));
            json!({"cache": cache.name, "entry": entry})
        }
        (Some(cache), Selection::Region(region)) => in_force
            .map_or_else(|| cache.region_as_json(region), |cache| cache.region_as_json(region)),
        (None, Selection::Region(region)) => json!({"tag": region.tag_text()}),
        (None, Selection::Entry(_)) => json!({}),
    };
    if strength == Strength::Soft {
        target["soft"] = true.into();
    }
    target
}

pub fn read_target(json: &str) -> serde_json::Result<Target> {
    serde_json::from_str(json).map(|Checked(target)| target)
}

/// A target whose members fit together.
#[derive(Deserialize)]
#[serde(try_from = "Members")]
pub struct Checked(pub Target);

/// A target as it is written.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a target object")]
struct Members {
    cache: Option<String>,
    entry: Option<Parts>,
    partition: Option<Parts>,
    // Read as "not given", a null here would widen the target to its whole partition.
    #[serde(deserialize_with = "present")]
    matching: Option<Parts>,
    all: bool,
    tag: Option<String>,
    raw_key: Option<String>,
    raw_family: Option<String>,
    soft: bool,
}

impl TryFrom<Members> for Checked {
    type Error = &'static str;

    fn try_from(members: Members) -> Result<Self, Self::Error> {
        let Members { cache, entry, partition, matching, all, tag, raw_key, raw_family, soft } =
            members;
        let is_partition = partition.is_some() || matching.is_some();
        let alone = [
            tag.map(Selector::Tag),
            raw_key.map(Selector::RawKey),
            raw_family.map(Selector::RawFamily),
        ];
        let alone: Vec<_> = alone.into_iter().flatten().collect();
        let target = Target::from(match (cache, entry, is_partition, all, &alone[..]) {
            (Some(cache), Some(key), false, false, []) => Selector::Entry { cache, key: key.0 },
            (Some(cache), None, true, false, []) => Selector::Partition {
                cache,
                partition: partition.unwrap_or_default().0,
                matching: matching.unwrap_or_default().0,
            },
            (Some(cache), None, false, true, []) => Selector::All { cache },
            (None, None, false, false, [selector]) => selector.clone(),
            _ => return Err(SHAPES),
        });
        Ok(Self(if soft { target.soft() } else { target }))
    }
}
