//! Saving a snapshot, a chunk at a time.

use std::sync::Arc;

use futures_util::future::try_join_all;
use tokio::sync::mpsc;

use crate::engine::context::blocking;
use crate::engine::rules::Rules;
use crate::engine::tiers::Tiers;
use crate::model::{BoxError, Life};
use crate::redis::{Job, Table};
use crate::snapshot::{Archive, Chunk, Manifest, Writer};

/// With values of the largest size, one step holds this many of them.
const ENTRIES_PER_STEP: usize = 64;

pub async fn save(tiers: &Arc<Tiers>, archive: &Archive) -> Result<Manifest, BoxError> {
    let mut writer = archive.begin(tiers.rules.context.clock.shared_now()).await?;
    match &tiers.table {
        Some(table) => {
            save_from_redis(&tiers.rules, table, &mut writer).await?;
            // Had Redis lost its data halfway, a good snapshot would give way to half of one.
            let turn = table.jobs.lock(Job::Snapshots, None).await?;
            if !turn.is_ours || turn.note.is_empty() {
                return Err("Redis was lost or out of reach meanwhile".into());
            }
        }
        None => save_from_memory(tiers, &mut writer).await?,
    }
    writer.finish().await
}

async fn save_from_memory(tiers: &Arc<Tiers>, writer: &mut Writer<'_>) -> Result<(), BoxError> {
    let (tiers, (send, mut chunks)) = (tiers.clone(), mpsc::channel(1));
    let reading = blocking(move || {
        let (mut chunk, now) = (Chunk::default(), tiers.rules.now());
        for key in tiers.memory.keys(|entry| tiers.rules.is_live(&entry.life(), now)) {
            let Some(cached) =
                tiers.memory.peek(&key).filter(|cached| tiers.rules.is_live(cached, now))
            else {
                continue;
            };
            chunk.add(
                &key,
                &in_shared_time(&tiers.rules, &cached),
                cached.tags(),
                cached.notes(),
                cached.bytes(),
            );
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
    rules: &Rules,
    table: &Table,
    writer: &mut Writer<'_>,
) -> Result<(), BoxError> {
    let (mut chunk, mut shard, mut cursor) = (Chunk::default(), 0, 0);
    while shard < table.shards().end {
        let (next, mut found) = table.list(shard, cursor, ENTRIES_PER_STEP).await?;
        found.retain(|(key, _)| !key.is_auxiliary());
        let records = try_join_all(found.iter().map(|(key, _)| table.latest(key))).await?;
        for ((key, _), record) in found.iter().zip(records) {
            if let Some(record) = record.filter(|record| rules.is_live(&record.entry, rules.now()))
            {
                chunk.add(
                    key,
                    &in_shared_time(rules, &record.entry),
                    &record.entry.tags,
                    record.entry.notes.as_deref(),
                    record.bytes.as_deref(),
                );
            }
            if chunk.is_full() {
                writer.add(std::mem::take(&mut chunk)).await?;
            }
        }
        (shard, cursor) = (if next == 0 { shard + 1 } else { shard }, next);
    }
    writer.add(chunk).await
}

fn in_shared_time(rules: &Rules, life: &Life) -> Life {
    life.shifted(|time| rules.skew().outward(time))
}
