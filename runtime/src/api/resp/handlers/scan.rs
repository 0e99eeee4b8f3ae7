//! `SCAN`, `KEYS` and `DBSIZE`, through one cache after another. A cursor is a cache's position above that cache's own cursor.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::api::resp::arguments::{Call, syntax_error};
use crate::api::resp::glob::Glob;
use crate::api::resp::keyspace;
use crate::api::resp::outcome::{Outcome, later};
use crate::api::resp::refusal::Refusal;
use crate::api::resp::reply::Reply;
use crate::engine::{CURSOR_BITS, Cache, Catalog, blocking, list_keys};

/// Finding any of a cache's keys may mean passing many of the others', so pages are large whatever `COUNT` asks.
const SMALLEST_PAGE: usize = 1000;

/// The keys that match a pattern, in the caches that a client may read.
struct Search {
    catalog: Arc<Catalog>,
    /// Each with its position among all caches.
    caches: Vec<(u64, Arc<Cache>)>,
    glob: Glob,
    page_size: usize,
}

impl Search {
    fn new(
        Call { engine, catalog, grant, .. }: &Call,
        pattern: &[u8],
        count: usize,
    ) -> Result<Self, Refusal> {
        engine.limits().check_key(pattern.len())?;
        let glob = Glob::new(pattern);
        let may_match = |cache: &Arc<Cache>| {
            let start = cache.spec.spelling.as_ref().map(|template| template.start());
            keyspace::is_default(catalog, cache)
                || start
                    .into_iter()
                    .chain([&*cache.spec.name])
                    .any(|start| glob.may_begin_with(start.as_bytes()))
        };
        let all = (0..).zip(catalog.sorted().into_iter().cloned());
        let caches =
            all.filter(|(_, cache)| grant.covers(&cache.spec.name) && may_match(cache)).collect();
        let page_size = count.max(SMALLEST_PAGE).min(engine.limits().max_batch_keys);
        Ok(Self { catalog: Arc::clone(catalog), caches, glob, page_size })
    }

    /// Some keys of one cache, and the next cursor, which is zero at the end.
    async fn page(self: &Arc<Self>, cursor: u64) -> Result<(Vec<Vec<u8>>, u64), Refusal> {
        let (first, own_cursor) = (cursor >> CURSOR_BITS, cursor & ((1 << CURSOR_BITS) - 1));
        let mut caches = self.caches.iter().filter(|(index, _)| *index >= first);
        let Some((index, cache)) = caches.next().cloned() else { return Ok((Vec::new(), 0)) };
        let after = caches.next().map_or(0, |(index, _)| index << CURSOR_BITS);
        let found =
            list_keys(&cache.tiers, if index == first { own_cursor } else { 0 }, self.page_size)
                .await?;
        let (next, search) =
            (found.next.map_or(after, |next| index << CURSOR_BITS | next), self.clone());
        let spell = move || {
            let keys =
                found.keys.iter().filter_map(|key| keyspace::spell(&search.catalog, &cache, key));
            keys.filter(|key| search.glob.matches(key)).collect()
        };
        Ok((blocking(spell).await, next))
    }

    async fn each_page(
        self,
        mut take: impl FnMut(Vec<Vec<u8>>) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let (search, mut cursor) = (Arc::new(self), 0);
        loop {
            let keys;
            (keys, cursor) = search.page(cursor).await?;
            take(keys)?;
            if cursor == 0 {
                return Ok(());
            }
        }
    }
}

pub fn scan(mut call: Call) -> Outcome {
    let cursor = call.arguments.text().ok().and_then(|text| text.parse::<u64>().ok());
    let cursor = cursor.ok_or_else(|| Refusal::new("invalid cursor"))?;
    let (mut pattern, mut count, mut wants_strings) = (&b"*"[..], 1, true);
    while let Some(option) = call.arguments.option() {
        match &*option {
            "MATCH" => pattern = call.arguments.bytes()?,
            "COUNT" => {
                let asked = usize::try_from(call.arguments.number::<i64>()?).ok();
                count = asked.filter(|&count| count > 0).ok_or_else(syntax_error)?;
            }
            "TYPE" => wants_strings = call.arguments.bytes()?.eq_ignore_ascii_case(b"string"),
            _ => return Err(syntax_error()),
        }
    }
    let mut search = Search::new(&call, pattern, count)?;
    search.caches.retain(|_| wants_strings);
    later(async move {
        let (keys, next) = Arc::new(search).page(cursor).await?;
        Ok(Reply::Array(vec![next.to_string().into(), array(keys)]))
    })
}

pub fn keys(mut call: Call) -> Outcome {
    let (pattern, limit) = (call.arguments.bytes()?, call.engine.limits().max_batch_keys);
    let search = Search::new(&call, pattern, limit)?;
    later(async move {
        let mut found = BTreeSet::new();
        let too_many = || {
            Refusal::new(format!(
                "more than {limit} keys match (`limits.max_batch_keys`); use SCAN"
            ))
        };
        let take = |keys| {
            found.extend(keys);
            if found.len() > limit { Err(too_many()) } else { Ok(()) }
        };
        search.each_page(take).await?;
        Ok(array(found))
    })
}

pub fn size(call: Call) -> Outcome {
    let search = Search::new(&call, b"*", usize::MAX)?;
    later(async move {
        let mut count = 0;
        let take = |keys: Vec<_>| {
            count += keys.len();
            Ok(())
        };
        search.each_page(take).await?;
        Ok(Reply::Integer(count as i64))
    })
}

fn array(keys: impl IntoIterator<Item = Vec<u8>>) -> Reply {
    Reply::Array(keys.into_iter().map(|key| Reply::Bulk(key.into())).collect())
}
