//! Registering this node's tables, so that changes on other layouts reach them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use foldhash::HashSet;
use futures_util::future::join_all;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::call::Author;
use super::{Redis, Table, names, scripts};
use crate::model::{SHARDS, Unavailable};

/// A third of `REGISTRATION_SECONDS` in `listeners.lua`.
const REGISTRATION_INTERVAL: Duration = Duration::from_secs(10);

/// While one is pending, the log may lack changes that outdate this node's tables.
#[derive(Default)]
pub(super) struct Registrations {
    requested: AtomicU64,
    /// The last request that came before an attempt which has ended.
    attempted: AtomicU64,
    wake: Notify,
}

impl Registrations {
    pub fn is_pending(&self) -> bool {
        self.attempted.load(SeqCst) < self.requested.load(SeqCst)
    }
}

impl Redis {
    /// For when Redis may lack this node's registrations.
    pub fn request_registration(&self) {
        self.registrations.requested.fetch_add(1, SeqCst);
        self.registrations.wake.notify_one();
    }

    /// Never ends. An attempt that fails is requested again once Redis is back.
    pub async fn keep_registered(self: Arc<Self>, tables: impl Fn() -> Vec<Arc<Table>>) {
        let Registrations { requested, attempted, wake } = &self.registrations;
        loop {
            _ = timeout(REGISTRATION_INTERVAL, wake.notified()).await;
            let request = requested.load(SeqCst);
            _ = self.register(&tables()).await;
            attempted.store(request, SeqCst);
            self.progress.send_replace(());
        }
    }

    /// Asks that changes to these tables' caches and sources clear them, whatever layout the
    /// changing node has. A table that may have missed such a change is emptied.
    pub async fn register(&self, tables: &[Arc<Table>]) -> Result<(), Unavailable> {
        let mut pairs = Vec::new();
        for Table { name, spec, .. } in tables.iter().map(Arc::as_ref) {
            pairs.push((&**name, format!("{}:{}", self.names.scope(spec), spec.name)));
            // A source that this node has not loaded may be of either scope.
            for scope in [&self.names.service, names::GLOBAL] {
                pairs.extend(
                    spec.depends_on.iter().map(|source| (&**name, format!("{scope}:{source}"))),
                );
            }
        }
        let (outdated, registered) = self.register_pairs(&pairs, false).await;
        if outdated.is_empty() {
            return registered;
        }
        self.discard(outdated).await?;
        // A shard that failed may have answered with more, had its reply arrived.
        registered?;
        self.register_pairs(&pairs, true).await.1
    }

    async fn register_pairs(
        &self,
        pairs: &[(&str, String)],
        has_emptied: bool,
    ) -> (HashSet<String>, Result<(), Unavailable>) {
        let on_shard = |shard| {
            self.run::<Vec<String>>(shard, &scripts::REGISTER, Author::Anonymous, move |call, _| {
                _ = call.arg(has_emptied).arg(pairs)
            })
        };
        let replies = join_all((0..SHARDS).map(on_shard)).await;
        let outdated = replies.iter().flatten().flat_map(|(_, tables)| tables).cloned().collect();
        (outdated, replies.into_iter().try_for_each(|reply| reply.map(drop)))
    }
}
