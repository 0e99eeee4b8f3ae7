//! Saving a snapshot, a chunk at a time.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::sync::mpsc;

use crate::engine::cache::Cache;
use crate::engine::node::blocking;
use crate::model::{BoxError, Error, SHARDS, Timestamp};
use crate::redis::{Job, Table};
use crate::snapshot::{Archive, Chunk, Manifest, Writer};

/// With values of the largest size, one step holds this many of them.
const ENTRIES_PER_STEP: usize = 64;

impl Cache {
    /// None if it is another node's turn, the cache is still cold, or it was saved within `unless_within`.
    pub async fn save_in_turn(
        self: &Arc<Self>,
        archive: &Archive,
        unless_within: Option<Duration>,
    ) -> Result<Option<Manifest>, Error> {
        let saving = |warm_since: Option<Timestamp>| async move {
            let is_due = warm_since.is_some_and(|since| {
                self.node.clock.now() >= since + unless_within.unwrap_or_default()
                    || unless_within.is_none()
            });
            if !is_due || !self.settings.enabled {
                return Ok(None);
            }
            let saved = self.save(archive).await;
            // Also after a failure, whose chunks may be what fills the disk.
            let tidied = archive
                .keep_only(self.settings.snapshot.as_ref().map_or(1, |spec| spec.retention.count()))
                .await;
            saved.and_then(|manifest| tidied.map(|()| Some(manifest)))
        };
        let saved = self
            .in_turn(saving)
            .await
            .map_err(|why| self.snapshot_failed("a snapshot could not be saved", &why))?;
        Ok(saved.inspect(|manifest| {
            *self.state.snapshots.error.lock() = None;
            tracing::info!(
                cache = self.spec.name,
                "saved {} entries as snapshot {}",
                manifest.entries,
                manifest.name
            );
        }))
    }

    async fn save(self: &Arc<Self>, archive: &Archive) -> Result<Manifest, BoxError> {
        let mut writer = archive.begin(self.node.clock.now()).await?;
        match &self.table {
            Some(table) => {
                self.save_from_redis(table, &mut writer).await?;
                // Had Redis lost its data halfway, a good snapshot would give way to half of one.
                let turn = table.lock_job(Job::Snapshots, None).await?;
                if !turn.is_ours || turn.note.is_empty() {
                    return Err("Redis was lost or out of reach meanwhile".into());
                }
            }
            None => self.save_from_memory(&mut writer).await?,
        }
        writer.finish().await
    }

    async fn save_from_memory(self: &Arc<Self>, writer: &mut Writer<'_>) -> Result<(), BoxError> {
        let (cache, (send, mut chunks)) = (self.clone(), mpsc::channel(1));
        let reading = blocking(move || {
            let (mut chunk, now) = (Chunk::default(), cache.node.clock.now());
            for (key, cached) in
                cache.state.memory.entries().filter(|(_, cached)| cache.is_live(cached, now))
            {
                chunk.add(&key, &cached, cached.tags(), cached.bytes());
                if chunk.is_full() && send.blocking_send(std::mem::take(&mut chunk)).is_err() {
                    return;
                }
            }
            _ = send.blocking_send(chunk);
        });
        let writing = async move {
            while let Some(chunk) = chunks.recv().await {
                writer.add(chunk).await?;
            }
            Ok(())
        };
        tokio::join!(reading, writing).1
    }

    async fn save_from_redis(
        &self,
        table: &Table,
        writer: &mut Writer<'_>,
    ) -> Result<(), BoxError> {
        let (mut chunk, mut shard, mut cursor) = (Chunk::default(), 0, 0);
        while shard < SHARDS {
            let (next, mut found) = table.list(shard, cursor, ENTRIES_PER_STEP).await?;
            found.retain(|(key, _)| !key.is_auxiliary());
            let records = try_join_all(found.iter().map(|(key, _)| table.get(key))).await?;
            for ((key, _), record) in found.iter().zip(records) {
                if let Some(record) =
                    record.filter(|record| self.is_live(&record.entry, self.node.clock.now()))
                {
                    chunk.add(key, &record.entry, &record.entry.tags, record.bytes.as_deref());
                }
                if chunk.is_full() {
                    writer.add(std::mem::take(&mut chunk)).await?;
                }
            }
            (shard, cursor) = (if next == 0 { shard + 1 } else { shard }, next);
        }
        writer.add(chunk).await
    }
}
