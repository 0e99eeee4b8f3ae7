//! `write = "behind"`: Redis is the master, and any node flushes its writes to the origin.

mod columns;
mod flush;
mod operator;
mod reconcile;
mod replay;

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use tokio::sync::Notify;

pub use self::operator::SetAside;
pub use self::replay::ReplayBuffer;
use crate::engine::cache::Cache;
use crate::model::{Key, LoadError, OnOutage, Unavailable, WriteMode};
use crate::redis::{Table, WriteState};

/// Wakes a cache's flusher before its time.
#[derive(Default)]
pub struct Signals {
    pub flush: Notify,
    retry: Notify,
}

impl Cache {
    pub fn writes_behind(&self) -> bool {
        self.settings.write == WriteMode::Behind
    }

    fn outbox(&self) -> Option<&Table> {
        self.table.as_deref().filter(|_| self.writes_behind())
    }

    /// Never ends while the cache writes behind. Otherwise it only flushes what is left from when it did.
    pub async fn keep_writing_behind(self: Arc<Self>) {
        if self.table.is_some()
            && self.origin.as_ref().is_some_and(|origin| origin.writer().is_some())
        {
            tokio::join!(
                self.warn_of_risks(),
                self.keep_flushing(),
                self.keep_retrying(),
                self.keep_reconciling(),
                self.keep_replaying()
            );
        }
    }

    async fn warn_of_risks(&self) {
        let Some(table) = self.outbox().filter(|_| self.state.warns_of_risks()) else { return };
        for risk in table.redis.durability_risks().await {
            tracing::warn!(cache = self.spec.name, "{risk}");
        }
    }

    /// The key's write that the origin lacks, if there is one. Ask before asking the origin.
    pub async fn unflushed(&self, key: &Key) -> Result<Option<Option<Bytes>>, LoadError> {
        let Some(table) = self.outbox() else { return Ok(None) };
        let found = table.unflushed(&table.place_of(key)).await;
        unless_serving_stale(table, found.map(|found| found.map(|(owed, _)| owed.bytes)))
    }

    /// Likewise for all the keys of this key's partition.
    pub async fn unflushed_beside(
        &self,
        key: &Key,
    ) -> Result<Vec<(Key, Option<Bytes>)>, LoadError> {
        let Some(table) = self.outbox() else { return Ok(Vec::new()) };
        let list = key.list_key(&self.spec);
        let collector = async {
            let (shards, prefix) = (table.shards_beside(key), key.partition_text(&self.spec));
            let mut writes = Vec::new();
            for (shard, lane) in
                shards.flat_map(|shard| WriteState::UNFLUSHED.map(|lane| (shard, lane)))
            {
                let mut places = table.places(shard, lane, &prefix).await?;
                places.retain(|place| place.key.list_key(&self.spec) == list);
                let found = try_join_all(places.iter().map(|place| table.unflushed(place))).await?;
                writes.extend(
                    places
                        .into_iter()
                        .zip(found)
                        .filter_map(|(place, found)| Some((place.key, found?.0.bytes))),
                );
            }
            Ok(writes)
        };
        unless_serving_stale(table, collector.await)
    }
}

/// Without Redis, nobody knows how far behind the origin is.
fn unless_serving_stale<T: Default>(
    table: &Table,
    found: Result<T, Unavailable>,
) -> Result<T, LoadError> {
    match found {
        Err(_) if table.redis.spec.on_outage == OnOutage::ServeStale => Ok(T::default()),
        found => found.map_err(LoadError::MasterUnavailable),
    }
}
