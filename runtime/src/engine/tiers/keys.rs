//! Listing a cache's live keys.

use std::sync::Arc;

use super::Tiers;
use crate::engine::context::blocking;
use crate::engine::rules::Rules;
use crate::model::{Error, Key};
use crate::redis::Table;

/// A cursor is a number, as Redis clients want. This leaves room beside it for naming a cache.
pub const CURSOR_BITS: u32 = 44;

/// Some of a cache's live keys.
pub struct Page {
    pub keys: Vec<Key>,
    /// Where the next page begins, unless this is the last. The first begins at zero.
    pub next: Option<u64>,
}

/// A key that stays live from the first page to the last is on one of them.
pub async fn list_keys(tiers: &Arc<Tiers>, cursor: u64, limit: usize) -> Result<Page, Error> {
    tiers.rules.limits().check_batch_keys(limit)?;
    if let Some(table) = &tiers.table {
        return keys_in_redis(&tiers.rules, table, cursor, limit).await;
    }
    let tiers = tiers.clone();
    Ok(blocking(move || keys_in_memory(&tiers, cursor, limit)).await)
}

/// As with `SCAN`, a page may run a little over the limit, and a key may come twice.
async fn keys_in_redis(
    rules: &Rules,
    table: &Table,
    cursor: u64,
    limit: usize,
) -> Result<Page, Error> {
    let shards = table.shards().len();
    let (mut shard, mut step) = (cursor as usize % shards, cursor / shards as u64);
    let mut keys = Vec::new();
    while shard < shards && keys.len() < limit {
        let (next, entries) = table.list(shard, step, limit - keys.len()).await?;
        let now = rules.now();
        let live = entries
            .into_iter()
            .filter(|(key, entry)| !key.is_auxiliary() && rules.is_live(entry, now));
        keys.extend(live.map(|(key, _)| key));
        (shard, step) = (if next == 0 { shard + 1 } else { shard }, next);
    }
    Ok(Page { keys, next: (shard < shards).then(|| step * shards as u64 + shard as u64) })
}

/// The pages go by a hash of the key.
fn keys_in_memory(tiers: &Tiers, cursor: u64, limit: usize) -> Page {
    let now = tiers.rules.now();
    let mut live = tiers.memory.walk(cursor, |entry| {
        (entry.value().is_some() && tiers.rules.is_live(&entry.life(), now)).then(|| entry.key())
    });
    let mut keys = Vec::from_iter(live.by_ref().take(limit).map(|(_, key)| key));
    let next = live.next();
    keys.sort_unstable();
    Page { keys, next: next.map(|(rank, _)| rank.max(cursor + 1)) }
}
