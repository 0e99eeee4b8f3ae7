//! `write = "behind"`: Redis is the master, and any node flushes its writes to the origin.

mod columns;
mod flush;
mod operator;
mod reconcile;
mod replay;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::Notify;

pub use self::operator::SetAside;
use crate::engine::commit::Committer;
use crate::engine::rules::Rules;
use crate::engine::tiers::{ReplayBuffer, Tiers};
use crate::origin::Origin;
use crate::redis::Table;

/// Flushes one cache's pending writes.
pub struct Flusher {
    pub rules: Arc<Rules>,
    pub tiers: Arc<Tiers>,
    pub committer: Arc<Committer>,
    pub origin: Option<Arc<dyn Origin>>,
    pub replay: Arc<ReplayBuffer>,
    pub retry: Notify,
    pub has_warned: Arc<AtomicBool>,
}

impl Flusher {
    fn outbox(&self) -> Option<&Table> {
        self.tiers.table.as_deref().filter(|_| self.rules.writes_behind())
    }

    /// Never ends while the cache writes behind. Otherwise it only flushes what is left from when it did.
    pub async fn keep_writing_behind(self: Arc<Self>) {
        if self.tiers.table.is_some()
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
        let Some(table) = self.outbox().filter(|_| !self.has_warned.swap(true, Relaxed)) else {
            return;
        };
        for risk in table.redis.durability_risks().await {
            tracing::warn!(cache = self.rules.spec.name, "{risk}");
        }
    }
}
