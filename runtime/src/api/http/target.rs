//! An invalidation's target, as `/v1/invalidate` takes it.

use serde_json::{Value, json};

use crate::engine::Engine;
use crate::model::{CacheSpec, Selection, Strength};

/// As `/v1/invalidate` takes it. A tag has no cache.
pub fn as_target(
    engine: &Engine,
    cache: Option<&CacheSpec>,
    selection: &Selection,
    strength: Strength,
) -> Value {
    // Only the layout in force has hooks that a key could meet again.
    let in_force = cache.and_then(|spec| {
        engine.cache(&spec.name).ok().filter(|cache| cache.spec.layout() == spec.layout())
    });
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
