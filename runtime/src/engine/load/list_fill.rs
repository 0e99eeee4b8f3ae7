//! The permit to load a whole partition.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use tokio::time::timeout;

use super::claim::Claim;
use super::gather::{CollectedRows, RowCollector};
use super::key_locks::KeyLock;
use super::limiter::LoadSlot;
use super::loader::may_store;
use crate::engine::cache::Cache;
use crate::engine::read::Listing;
use crate::engine::rules::Priority;
use crate::engine::stats::Event;
use crate::model::{
    ClaimId, Entry, Error, Forwarded, Key, LoadError, NotStored, Region, Source, Stored, Timestamp,
    Value, encode_list,
};
use crate::origin::{Filter, Row};
use crate::redis::{ClaimTerms, Claimed};

pub struct ListFillPermit {
    pub cache: Arc<Cache>,
    pub list: Key,
    why: Forwarded,
    collector: RowCollector,
    claim: Option<Claim>,
    _held: (Option<KeyLock>, Option<LoadSlot>),
}

impl ListFillPermit {
    pub async fn prepare(
        cache: &Arc<Cache>,
        list: &Key,
        (why, no_store): (Forwarded, bool),
        seat: Option<KeyLock>,
        priority: Priority,
    ) -> Result<Self, Error> {
        let (slot, may_store) = (cache.enter(priority).await?, may_store(why, no_store));
        let collector = RowCollector::begin(cache, list, may_store);
        let mut claim = None;
        if let Some(table) = cache.tiers.table.as_ref().filter(|_| may_store.is_ok()) {
            let asked = Claim::new(&cache.context, table, list);
            if let Ok(Claimed::Granted) = table.claim(list, asked.id, ClaimTerms::ALONGSIDE).await {
                claim = cache.catch_up_with_sources(asked).await;
            }
        }
        let collector = collector.overlay_unflushed(|_, _| true).await?;
        cache.stats.note(Event::Load);
        Ok(Self {
            cache: cache.clone(),
            list: list.clone(),
            why,
            collector,
            claim,
            _held: (seat, slot),
        })
    }

    pub fn claim_id(&self) -> Option<ClaimId> {
        self.claim.as_ref().map(|claim| claim.id)
    }

    /// Gives up once the rows are larger than `max_size`.
    pub async fn ask_origin(mut self: Box<Self>, max_size: usize) -> Result<Listing, Error> {
        let filter = Filter { partition: self.list.clone(), index: None };
        self.collector = self.cache.gather(self.collector, filter, max_size).await?;
        Ok(self.finish().await)
    }

    /// Takes the rows that the caller has loaded.
    pub async fn fulfil(mut self: Box<Self>, rows: Vec<(Key, Bytes)>) -> Result<Listing, Error> {
        self.cache.check_members(&self.list, &rows)?;
        self.collector = self.collector.take(rows).await?;
        Ok(self.finish().await)
    }

    async fn finish(self: Box<Self>) -> Listing {
        let (cache, written, size) = (&self.cache, self.collector.written, self.collector.size);
        let CollectedRows { rows, stored, expires } = self.collector.finish_list().await;
        if let (Some(claim), Some(expires)) =
            (self.claim, expires.filter(|_| size <= cache.rules.limits().max_value_size))
        {
            _ = cache.share_list(&self.list, claim.id, &rows, (written, expires), false).await;
            claim.settle();
        }
        Listing {
            rows,
            source: Source::Loaded { why: self.why, stored, collapsed: false },
            age: Duration::ZERO,
        }
    }
}

impl Cache {
    /// `load_timeout` bounds the wait for each chunk of rows, as a table may be of any size.
    pub async fn gather(
        &self,
        mut collector: RowCollector,
        filter: Filter,
        max_size: usize,
    ) -> Result<RowCollector, Error> {
        let Some(collection) = self.collection() else { return Ok(collector) };
        let mut chunks = collection.select(filter);
        let fail = |failure: LoadError| {
            self.stats.note_fault(Event::LoadFailure, &failure);
            Error::Load(failure)
        };
        loop {
            let chunk = timeout(self.rules.settings.load_timeout, chunks.try_next())
                .await
                .map_err(|_| fail(self.timed_out()))?;
            let Some(rows) = chunk.map_err(|error| fail(error.into()))? else {
                return Ok(collector);
            };
            let taken = collector
                .take(rows.into_iter().map(|Row { key, bytes }| (key, bytes)).collect())
                .await;
            collector = taken.map_err(|unusable| {
                fail(LoadError::failed(format!("the origin sent an unusable row: {unusable}")))
            })?;
            if collector.size > max_size {
                return Err(Error::BatchTooLarge { limit: max_size });
            }
        }
    }

    fn check_members(&self, list: &Key, rows: &[(Key, Bytes)]) -> Result<(), Error> {
        match rows.iter().position(|(key, _)| key.list_key(&self.rules.spec) != *list) {
            Some(stranger) => Err(self
                .rules
                .spec
                .bad_key("it is not in the partition that was leased")
                .in_item(stranger)),
            None => Ok(()),
        }
    }

    /// A list whose lease another node granted goes to Redis alone.
    pub async fn fill_list_for_another_node(
        self: &Arc<Self>,
        id: ClaimId,
        list: &Key,
        rows: Vec<(Key, Bytes)>,
    ) -> Result<Stored, Error> {
        self.check_members(list, &rows)?;
        // Only the node that granted it knows which writes the origin lacked then.
        if let Some(table) = self.tiers.table.as_ref().filter(|_| self.rules.writes_behind()) {
            _ = table.release(list, id, true).await;
            return Ok(Err(NotStored::Superseded));
        }
        let now = self.rules.now();
        let (mut values, mut expires) =
            (Vec::new(), self.rules.settings.expire_after_write.end(now));
        for (key, bytes) in rows {
            let admitted = self.rules.admit(&key, Some(bytes)).await?;
            let Some((entry, value)) = admitted.entry.zip(admitted.value) else {
                return Ok(admitted.verdict);
            };
            expires = expires.min(entry.expires());
            values.push((key, value));
        }
        Ok(self.share_list(list, id, &values, (now, expires), true).await)
    }

    async fn share_list(
        &self,
        list: &Key,
        id: ClaimId,
        rows: &[(Key, Value)],
        (written, expires): (Timestamp, Timestamp),
        announce: bool,
    ) -> Stored {
        let table = self.tiers.table.as_ref().ok_or(NotStored::LeaseExpired)?;
        let (bytes, tags) =
            (encode_list(rows), Vec::from_iter(self.rules.spec.hooks.tags.then(Region::any_tag)));
        let entry = Entry::new(Some(Value::new(&bytes)), tags.clone(), written, expires);
        let fits = self.rules.limits().check_value(bytes.len()).map_err(|_| NotStored::TooLarge);
        let filled =
            table.fill(list, id, fits.ok().and(self.tiers.offer(&entry)), &tags, announce).await;
        filled.map_err(|_| NotStored::RedisDown)?.ok_or(NotStored::LeaseExpired)?.and(fits)
    }
}
