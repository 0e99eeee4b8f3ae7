//! Holding a load's claim in Redis.

use std::sync::Arc;

use tokio_util::task::AbortOnDropHandle;

use super::node::Node;
use crate::model::{ClaimId, Key};
use crate::redis::Table;

/// One late renewal does not lose the claim.
const RENEWALS_PER_LIFETIME: u32 = 4;

/// Renewed while it lives. Unless it has been settled, it is released when it is dropped, which
/// lets a waiter on any node take over.
pub struct Claim {
    pub id: ClaimId,
    pub table: Arc<Table>,
    /// None once settled.
    key: Option<Key>,
    node: Arc<Node>,
    _renewal: AbortOnDropHandle<Option<()>>,
}

impl Claim {
    /// Made before Redis is asked, so that a caller which leaves meanwhile leaves no claim behind.
    pub fn new(node: &Arc<Node>, table: &Arc<Table>, key: &Key) -> Self {
        let id = ClaimId::random();
        let renewal =
            AbortOnDropHandle::new(node.spawn(keep_renewing(table.clone(), key.clone(), id)));
        Self {
            id,
            table: table.clone(),
            key: Some(key.clone()),
            node: node.clone(),
            _renewal: renewal,
        }
    }

    /// Redis has ended the claim, or never granted it.
    pub fn settle(mut self) {
        self.key = None;
    }
}

async fn keep_renewing(table: Arc<Table>, key: Key, id: ClaimId) {
    loop {
        tokio::time::sleep(table.redis.spec.claim_lifetime / RENEWALS_PER_LIFETIME).await;
        if table.renew(&key, id, false).await == Ok(false) {
            return;
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if let Some(key) = self.key.take() {
            let (table, id) = (self.table.clone(), self.id);
            self.node.spawn(async move { table.release(&key, id, false).await });
        }
    }
}
