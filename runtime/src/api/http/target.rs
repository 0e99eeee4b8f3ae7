//! An invalidation's target, as `/v1/invalidate` takes it.

use serde_json::{Value, json};

use crate::model::{CacheSpec, Selection, Strength};

/// As `/v1/invalidate` takes it. A tag has no cache.
pub fn as_target(cache: Option<&CacheSpec>, selection: &Selection, strength: Strength) -> Value {
    let mut target = match (cache, selection) {
        (Some(cache), Selection::Entry(key)) => {
            json!({"cache": cache.name, "entry": cache.key_as_json(key)})
        }
        (Some(cache), Selection::Region(region)) => cache.region_as_json(region),
        (None, Selection::Region(region)) => json!({"tag": region.tag_text()}),
        (None, Selection::Entry(_)) => json!({}),
    };
    if strength == Strength::Soft {
        target["soft"] = true.into();
    }
    target
}
