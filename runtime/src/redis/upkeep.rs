//! Periodic work: registering this node's tables, and freeing Redis's memory.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashSet;
use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::call::Author;
use super::{Redis, Table, names, scripts};
use crate::model::{SHARDS, Unavailable};

/// A third of `REGISTRATION_SECONDS` in `listeners.lua`.
const REGISTRATION_INTERVAL: Duration = Duration::from_secs(10);
const LONGEST_TIDYING_PAUSE: Duration = Duration::from_secs(5);

impl Redis {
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

    /// Returns when [`register`](Self::register) should run again.
    pub async fn registration_due(&self) {
        _ = timeout(REGISTRATION_INTERVAL, self.needs_registering.notified()).await;
    }

    /// Never ends. No answer depends on it.
    pub async fn keep_tidying(self: Arc<Self>) {
        loop {
            sleep(LONGEST_TIDYING_PAUSE.min(self.spec.history / 2)).await;
            // In turns, so that a large sweep in one shard does not hold up the others.
            let mut untidy: Vec<_> = (0..SHARDS).collect();
            while !untidy.is_empty() {
                for shard in std::mem::take(&mut untidy) {
                    untidy.extend(self.tidy(shard).await.then_some(shard));
                }
            }
        }
    }

    /// Takes one step, and returns whether there is more to do.
    async fn tidy(&self, shard: usize) -> bool {
        let (began, history) = (Instant::now(), self.spec.history.as_millis() as u64);
        let step = self
            .run(shard, &scripts::TIDY, Author::Anonymous, |call, _| _ = call.arg(history))
            .await;
        let has_more = matches!(step, Ok((_, true)));
        if has_more {
            // As long again, which leaves Redis to its clients at least half of the time.
            sleep(began.elapsed()).await;
        }
        has_more
    }
}
