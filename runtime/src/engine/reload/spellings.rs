//! Checks that no key on the Redis port could mean two things.

use crate::model::{CacheSpec, PartKind, Plan, ValueKind};

/// Fails if a key could match two caches' spellings, or a spelling and another cache's name.
pub fn check_apart(caches: &[&CacheSpec], default: Option<&str>) -> Result<(), String> {
    let spelled = caches.iter().filter_map(|cache| Some((&cache.name, cache.spelling.as_ref()?)));
    for (name, template) in spelled {
        let first_word = template.start().split_once([':', '?']).map(|(word, _)| word);
        for CacheSpec { name: other, spelling, .. } in caches {
            let why = match spelling {
                Some(rival) if name < other && template.overlaps(rival) => {
                    format!("that of `{other}`, `{rival}`; give one of them more fixed text")
                }
                None if first_word == Some(other) && default != Some(other) => {
                    format!("the name of the cache `{other}`; rename that, or give it a spelling")
                }
                _ => continue,
            };
            return Err(format!(
                "a key could match both the spelling of `{name}`, `{template}`, and {why}"
            ));
        }
    }
    Ok(())
}

pub fn check_default(cache: &CacheSpec) -> Result<(), String> {
    let has_one_text =
        matches!(&cache.parts[..], [part] if part.kind == PartKind::Text && !part.nullable);
    let fits = has_one_text && cache.plan == Plan::Exact && cache.value_kind == ValueKind::Bytes;
    let why = "`resp_default_cache` needs a cache like `kv`: of bytes, under one text part, with no partition and no spelling";
    if fits && cache.spelling.is_none() { Ok(()) } else { Err(why.to_owned()) }
}
