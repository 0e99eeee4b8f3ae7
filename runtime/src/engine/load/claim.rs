//! Holding a load's claim in Redis.

use std::sync::Arc;

use tokio_util::task::AbortOnDropHandle;

use crate::engine::context::Context;
use crate::model::{CacheSpec, ClaimId, Key};
use crate::redis::Table;

/// A load's registration in Redis, which a change deletes. It is renewed while it lives. Unless it
/// has been settled, it is released when it is dropped, which lets a waiter on any node take over.
pub struct Claim {
    pub id: ClaimId,
    pub table: Arc<Table>,
    /// None once settled.
    key: Option<Key>,
    context: Arc<Context>,
    _renewal: AbortOnDropHandle<Option<()>>,
}

impl Claim {
    /// Made before Redis is asked, so that a caller which leaves meanwhile leaves no claim behind.
    pub fn new(context: &Arc<Context>, table: &Arc<Table>, key: &Key, id: ClaimId) -> Self {
        let renewal =
            AbortOnDropHandle::new(context.spawn(keep_renewing(table.clone(), key.clone(), id)));
        Self {
            id,
            table: table.clone(),
            key: Some(key.clone()),
            context: context.clone(),
            _renewal: renewal,
        }
    }

    /// A loader may read this cache's sources from this node's memory. Were that behind, its result
    /// would stay stale on every node. So the claim is given up unless memory is known to be current.
    pub async fn catch_up_with_sources(self, cache: &CacheSpec) -> Option<Self> {
        let is_current =
            cache.depends_on.is_empty() || self.table.redis.log.catch_up_to_now().await.is_ok();
        is_current.then_some(self)
    }

    /// Redis has ended the claim, or never granted it.
    pub fn settle(mut self) {
        self.key = None;
    }
}

async fn keep_renewing(table: Arc<Table>, key: Key, id: ClaimId) {
    loop {
        tokio::time::sleep(table.redis.spec.renewal_interval()).await;
        if table.claims.renew(&key, id).await == Ok(false) {
            return;
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if let Some(key) = self.key.take() {
            let (table, id) = (self.table.clone(), self.id);
            self.context.spawn(async move { table.claims.release(&key, id, false).await });
        }
    }
}
