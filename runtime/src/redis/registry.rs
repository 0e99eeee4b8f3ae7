//! Registering this node's tables, so that changes on other layouts reach them.

use std::sync::Arc;

use std::time::Duration;

use foldhash::HashSet;
use futures_util::future::join_all;

use super::invalidation::Invalidator;
use super::log::Progress;
use super::shards::{Author, Shards};
use super::table::Layout;
use super::{Table, names, scripts};
use crate::model::Unavailable;

/// A third of `REGISTRATION_SECONDS` in `listeners.lua`.
const REGISTRATION_INTERVAL: Duration = Duration::from_secs(10);

/// Keeps this node's tables listed in every shard.
pub struct Registry {
    shards: Arc<Shards>,
    progress: Arc<Progress>,
    invalidator: Arc<Invalidator>,
}

impl Registry {
    pub(super) fn new(
        shards: Arc<Shards>,
        progress: Arc<Progress>,
        invalidator: Arc<Invalidator>,
    ) -> Self {
        Self { shards, progress, invalidator }
    }

    /// For when Redis may lack this node's registrations.
    pub fn request(&self) {
        self.progress.registrations.request();
    }

    /// Never ends. An attempt that fails is requested again once Redis is back.
    pub async fn keep_registered(self: Arc<Self>, tables: impl Fn() -> Vec<Arc<Table>>) {
        loop {
            let attempt = async { _ = self.register(&tables()).await };
            self.progress.registrations.serve(REGISTRATION_INTERVAL, attempt).await;
            self.progress.announce();
        }
    }

    /// Asks that changes to these tables' caches and sources clear them, whatever layout the
    /// changing node has. A table that may have missed such a change is emptied.
    pub async fn register(&self, tables: &[Arc<Table>]) -> Result<(), Unavailable> {
        let mut pairs = Vec::new();
        for Layout { name, spec, .. } in tables.iter().map(|table| &*table.layout) {
            pairs.push((&**name, format!("{}:{}", self.shards.names.scope(spec), spec.name)));
            // A source that this node has not loaded may be of either scope.
            for scope in [&self.shards.names.service, names::GLOBAL] {
                pairs.extend(
                    spec.depends_on.iter().map(|source| (&**name, format!("{scope}:{source}"))),
                );
            }
        }
        let (outdated, registered) = self.register_pairs(&pairs, false).await;
        if outdated.is_empty() {
            return registered;
        }
        self.invalidator.discard(outdated).await?;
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
            self.shards.run::<Vec<String>>(
                shard,
                &scripts::REGISTER,
                Author::Anonymous,
                move |call| _ = call.arg(has_emptied).arg(pairs),
            )
        };
        let replies = join_all((0..self.shards.count()).map(on_shard)).await;
        let outdated = replies.iter().flatten().flatten().cloned().collect();
        (outdated, replies.into_iter().try_for_each(|reply| reply.map(drop)))
    }
}
