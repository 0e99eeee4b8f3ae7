//! A write that the caller makes to its own database.

use std::sync::Arc;

use bytes::Bytes;

use crate::engine::cache::Cache;
use crate::engine::commit::{Fence, Step};
use crate::model::{Error, Key};

/// If it is dropped before it ends, its key is invalidated: the database may have committed it.
pub struct OwnWrite {
    cache: Arc<Cache>,
    key: Key,
    keeps_dependents: bool,
    fence: Option<Fence>,
    has_ended: bool,
}

impl Cache {
    pub async fn begin_own_write(self: Arc<Self>, key: Key, keeps_dependents: bool) -> OwnWrite {
        let fence = Some(self.fence(&key).await);
        OwnWrite { cache: self, key, keeps_dependents, fence, has_ended: false }
    }
}

impl OwnWrite {
    /// Takes the row as it is stored, or its absence, if that is known.
    pub async fn end(mut self, stored: Option<Option<Bytes>>) -> Result<(), Error> {
        let (cache, key) = (&self.cache, self.key.clone());
        let step = match stored.zip(self.fence.take()) {
            Some((bytes, fence)) => cache.confirmed_step(key, bytes, fence).await,
            None => Step::drop_entry(cache, key),
        };
        let committed = cache.node.commit_confirmed(vec![step], self.keeps_dependents).await;
        self.has_ended = true;
        committed.map(drop)
    }
}

impl Drop for OwnWrite {
    fn drop(&mut self) {
        if !self.has_ended {
            let (node, keeps_dependents) = (self.cache.node.clone(), self.keeps_dependents);
            let steps = vec![Step::drop_entry(&self.cache, self.key.clone())];
            self.cache.node.spawn(async move { node.commit(steps, keeps_dependents).await });
        }
    }
}
