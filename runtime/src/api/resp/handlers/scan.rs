//! `SCAN`, through one cache after another. A cursor is a cache's position above that cache's own cursor.

use crate::api::resp::arguments::{Call, unknown_option};
use crate::api::resp::glob::Glob;
use crate::api::resp::outcome::{Outcome, done, later};
use crate::api::resp::refusal::Refusal;
use crate::api::resp::reply::Reply;
use crate::engine::{CURSOR_BITS, Cache, blocking, list_keys};

/// Finding any of a cache's keys may mean passing many of the others', so pages are large whatever `COUNT` asks.
const SMALLEST_PAGE: usize = 1000;

pub fn scan(Call { engine, catalog, grant, mut arguments, .. }: Call) -> Outcome {
    let cursor: u64 = arguments.number().map_err(|_| Refusal::new("invalid cursor"))?;
    let (mut glob, mut count, mut wants_strings) = (Glob::new("*"), 0, true);
    while let Some(option) = arguments.option() {
        match &*option {
            "MATCH" => {
                let pattern = arguments.text()?;
                engine.limits().check_key(pattern.len())?;
                glob = Glob::new(pattern);
            }
            "COUNT" => count = arguments.number()?,
            "TYPE" => wants_strings = arguments.text()?.eq_ignore_ascii_case("string"),
            _ => return Err(unknown_option(&option, "MATCH, COUNT, TYPE")),
        }
    }
    let (first, own_cursor) = (cursor >> CURSOR_BITS, cursor & ((1 << CURSOR_BITS) - 1));
    let is_wanted = |name: &str| wants_strings && grant.covers(name) && glob.may_begin_with(name);
    let mut caches = (0..)
        .zip(catalog.sorted())
        .filter(|(index, cache)| *index >= first && is_wanted(&cache.spec.name));
    let Some((index, cache)) = caches.next() else { return done(page(0, Vec::new())) };
    let after = caches.next().map_or(0, |(index, _)| index << CURSOR_BITS);
    let (cache, own_cursor) = (cache.clone(), if index == first { own_cursor } else { 0 });
    later(async move {
        let found = list_keys(&cache.tiers, own_cursor, page_size(&cache, count)).await?;
        let next = found.next.map_or(after, |next| index << CURSOR_BITS | next);
        let spell = move || {
            found
                .keys
                .iter()
                .map(|key| cache.spell(key))
                .filter(|key| glob.matches(key))
                .map(Reply::from)
                .collect()
        };
        Ok(page(next, blocking(spell).await))
    })
}

fn page_size(cache: &Cache, count: usize) -> usize {
    count.max(SMALLEST_PAGE).min(cache.limits().max_batch_keys)
}

fn page(next: u64, keys: Vec<Reply>) -> Reply {
    Reply::Array(vec![next.to_string().into(), Reply::Array(keys)])
}
