//! Reading a whole partition. A list is whole, or it is a miss.
//!
//! In memory a list is a member set of keys, and its rows are ordinary entries. So a write changes one
//! entry, and a row that has been evicted or invalidated is loaded again by itself.

use std::sync::Arc;
use std::time::Duration;

use crate::engine::cache::Cache;
use crate::engine::context::work_on;
use crate::engine::load::{ListFillPermit, RowCollector};
use crate::engine::rules::Priority;
use crate::engine::stats::Event;
use crate::model::{Answer, Directives, Error, Forwarded, Key, Source, Tier, Value, decode_list};

/// What finding and sorting one row costs, as a size of input.
pub const WORK_PER_ROW: usize = 256;

pub struct Listing {
    /// In no order.
    pub rows: Vec<(Key, Value)>,
    pub source: Source,
    pub age: Duration,
}

impl Listing {
    pub fn size(&self) -> usize {
        self.rows.iter().map(|(_, value)| value.bytes.len()).sum()
    }

    pub fn into_sorted(mut self) -> Vec<(Key, Value)> {
        self.rows.sort_by_cached_key(|(key, _)| key.natural_order());
        self.rows.dedup_by(|(one, _), (other, _)| one == other);
        self.rows
    }
}

pub enum ListOutcome {
    /// None if the list is not cached, and may not be loaded.
    Answered(Option<Listing>),
    Load(Box<ListFillPermit>),
}

impl Cache {
    /// Reads through the cache's origin, if it has one that can list.
    pub async fn list(
        self: &Arc<Self>,
        list: &Key,
        directives: Directives,
    ) -> Result<Option<Listing>, Error> {
        let directives = Directives {
            only_if_cached: directives.only_if_cached || self.collection().is_none(),
            ..directives
        };
        match self.begin_list(list, directives).await? {
            ListOutcome::Answered(listing) => Ok(listing),
            ListOutcome::Load(permit) => self
                .context
                .finish(permit.ask_origin(self.rules.limits().max_batch_size))
                .await?
                .map(Some),
        }
    }

    pub async fn begin_list(
        self: &Arc<Self>,
        list: &Key,
        directives: Directives,
    ) -> Result<ListOutcome, Error> {
        let why = self.why_forward(directives.no_cache && !directives.only_if_cached);
        let mut seat = None;
        if why == Forwarded::Miss {
            if let Some(listing) = self.cached_list(list, directives).await? {
                return Ok(ListOutcome::Answered(Some(listing)));
            }
            if !directives.only_if_cached {
                seat = Some(self.wait_for_seat(list).await?);
                if let Some(listing) = self.cached_list(list, directives).await? {
                    return Ok(ListOutcome::Answered(Some(listing)));
                }
            }
        }
        self.stats.note(Event::Miss);
        if directives.only_if_cached {
            return Ok(ListOutcome::Answered(None));
        }
        Ok(ListOutcome::Load(Box::new(
            ListFillPermit::prepare(
                self,
                list,
                (why, directives.no_store),
                seat,
                Priority::Foreground,
            )
            .await?,
        )))
    }

    async fn cached_list(
        self: &Arc<Self>,
        list: &Key,
        directives: Directives,
    ) -> Result<Option<Listing>, Error> {
        let listing = match self.list_in_memory(list, directives).await? {
            Some(listing) => Some(listing),
            None => self.list_in_redis(list).await,
        };
        Ok(listing.inspect(|listing| match listing.source {
            Source::Hit(Tier::Redis) => self.stats.note(Event::RedisHit),
            _ => self.stats.note(Event::MemoryHit),
        }))
    }

    async fn list_in_memory(
        self: &Arc<Self>,
        list: &Key,
        directives: Directives,
    ) -> Result<Option<Listing>, Error> {
        let now = self.rules.now();
        let Some(mark) = self.tiers.live_in_memory(list, now) else { return Ok(None) };
        let (cache, age, count) =
            (self.clone(), now.since(mark.written()), mark.members(|members| members.len()));
        let (mut rows, holes) = work_on(count * WORK_PER_ROW, move || {
            let (mut rows, mut holes) = (Vec::with_capacity(count), Vec::new());
            for key in mark.members(|members| Vec::from_iter(members.iter().cloned())) {
                match cache.tiers.live_in_memory(&key, now) {
                    Some(found) => rows.extend(found.value().map(|value| (key, value))),
                    None => holes.push(key),
                }
            }
            (rows, holes)
        })
        .await;
        if holes.len() > self.rules.limits().max_batch_keys {
            return Ok(None);
        }
        let mut source = Source::Hit(Tier::Memory);
        for (key, answer) in holes.iter().zip(self.read_many(&holes, directives).await?) {
            match answer? {
                Answer {
                    source: Source::Uncached | Source::Fallback | Source::StandIn, ..
                } => return Ok(None),
                Answer { value, source: own, .. } => {
                    source = if matches!(own, Source::Hit(_)) { source } else { Source::Patched };
                    rows.extend(value.map(|value| (key.clone(), value)));
                }
            }
        }
        Ok(Some(Listing { rows, source, age }))
    }

    /// Redis holds a list as one value, which any change to its partition removes.
    async fn list_in_redis(self: &Arc<Self>, list: &Key) -> Option<Listing> {
        let table = self.tiers.table.as_ref()?;
        let mut collector = RowCollector::begin(self, list, Ok(()));
        let (record, now) = (table.get(list).await.ok()??, self.rules.now());
        let rows = decode_list(&record.bytes.filter(|_| self.rules.is_live(&record.entry, now))?)?;
        collector.written = record.entry.written();
        let gathered = collector.take(rows).await.ok()?.finish_list().await;
        Some(Listing {
            rows: gathered.rows,
            source: Source::Hit(Tier::Redis),
            age: now.since(record.entry.written()),
        })
    }
}
