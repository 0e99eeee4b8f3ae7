//! Listing a cache's live keys.

use std::collections::BinaryHeap;
use std::sync::Arc;

use super::Cache;
use super::node::blocking;
use crate::model::{Error, Key, SHARDS};
use crate::redis::Table;

pub struct Page {
    pub keys: Vec<Key>,
    /// Where the next page begins, unless this is the last.
    pub next: Option<String>,
}

impl Cache {
    /// A key that stays live from the first page to the last is on one of them.
    pub async fn keys(
        self: &Arc<Self>,
        cursor: Option<String>,
        limit: usize,
    ) -> Result<Page, Error> {
        self.limits().check_batch_keys(limit)?;
        if let Some(table) = &self.table {
            return self.keys_in_redis(table, cursor.as_deref().unwrap_or("0 0"), limit).await;
        }
        let cache = self.clone();
        Ok(blocking(move || cache.keys_in_memory(cursor.as_deref(), limit)).await)
    }

    /// As with `SCAN`, a page may run a little over the limit, and a key may come twice.
    async fn keys_in_redis(
        &self,
        table: &Table,
        cursor: &str,
        limit: usize,
    ) -> Result<Page, Error> {
        let parsed = cursor
            .split_once(' ')
            .and_then(|(shard, step)| Some((shard.parse().ok()?, step.parse().ok()?)));
        let (mut shard, mut step) = parsed
            .ok_or_else(|| Error::BadRequest("`cursor` is not from this listing".to_owned()))?;
        let mut keys = Vec::new();
        while shard < SHARDS && keys.len() < limit {
            let (next, entries) = table.list(shard, step, limit - keys.len()).await?;
            let now = self.node.clock.now();
            keys.extend(
                entries
                    .into_iter()
                    .filter(|(key, entry)| !key.is_auxiliary() && self.is_live(entry, now))
                    .map(|(key, _)| key),
            );
            (shard, step) = (if next == 0 { shard + 1 } else { shard }, next);
        }
        Ok(Page { keys, next: (shard < SHARDS).then(|| format!("{shard} {step}")) })
    }

    fn keys_in_memory(&self, after: Option<&str>, limit: usize) -> Page {
        let now = self.node.clock.now();
        let (mut first, mut has_more) = (BinaryHeap::new(), false);
        for (key, held) in self.state.shelf.entries() {
            if after < Some(key.as_str()) && held.has_value() && self.is_live(&held, now) {
                first.push(key);
                has_more |= first.len() > limit && first.pop().is_some();
            }
        }
        let keys = first.into_sorted_vec();
        Page { next: keys.last().filter(|_| has_more).map(Key::to_string), keys }
    }
}
