//! The writes that a cache's origin lacks, as its readers and writers see them.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use serde_json::value::RawValue;
use tokio::sync::Notify;

use super::replay_buffer::ReplayBuffer;
use crate::model::{CacheSpec, Key, LoadError, OnOutage, Unavailable};
use crate::redis::{PendingWrite, Table, WriteState};

/// The pending writes of a cache that writes behind.
pub struct Outbox {
    pub spec: Arc<CacheSpec>,
    pub table: Arc<Table>,
    pub replay: Arc<ReplayBuffer>,
    pub keeps_other_columns: bool,
    /// Wakes the flusher before its time.
    pub backlog: Notify,
}

impl Outbox {
    /// The key's write that the origin lacks, if there is one. Ask before asking the origin.
    pub async fn unflushed(&self, key: &Key) -> Result<Option<PendingWrite>, LoadError> {
        let table = &self.table;
        let found = table.unflushed(&table.place_of(key)).await;
        unless_serving_stale(table, found.map(|found| found.map(|(write, _)| write)))
    }

    /// Likewise for all the keys of this key's partition.
    pub async fn unflushed_beside(
        &self,
        key: &Key,
    ) -> Result<Vec<(Key, Option<Bytes>)>, LoadError> {
        let table = &self.table;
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

    /// The same for two writes if the later wholly replaces the earlier.
    pub fn columns_of(&self, bytes: Option<&Bytes>) -> String {
        match bytes {
            _ if !self.keeps_other_columns => "-".to_owned(),
            None => "deleted".to_owned(),
            Some(bytes) => {
                let names = Vec::from_iter(
                    serde_json::from_slice::<BTreeMap<String, &RawValue>>(bytes)
                        .unwrap_or_default()
                        .into_keys(),
                )
                .join("\0");
                format!("{:x}", xxhash_rust::xxh3::xxh3_64(names.as_bytes()))
            }
        }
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
