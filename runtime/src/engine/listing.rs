//! Listing a cache's live keys.

use std::collections::BinaryHeap;
use std::sync::Arc;

use super::Cache;
use super::node::blocking;
use crate::model::{Error, Key};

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
        let cache = self.clone();
        Ok(blocking(move || cache.keys_in_memory(cursor.as_deref(), limit)).await)
    }

    fn keys_in_memory(&self, after: Option<&str>, limit: usize) -> Page {
        let now = self.node.clock.now();
        let (mut first, mut has_more) = (BinaryHeap::new(), false);
        for (key, held) in self.state.shelf.entries() {
            if after < Some(key.as_str()) && held.value.is_some() && self.is_live(&held, now) {
                first.push(key);
                has_more |= first.len() > limit && first.pop().is_some();
            }
        }
        let keys = first.into_sorted_vec();
        Page { next: keys.last().filter(|_| has_more).map(Key::to_string), keys }
    }
}
