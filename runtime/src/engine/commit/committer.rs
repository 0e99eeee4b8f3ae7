//! Applying and logging changes.

use std::sync::Arc;

use futures_util::FutureExt;
use parking_lot::RwLock;

use super::committed::Committed;
use super::entry_write::write_to_memory;
use super::journal::Journal;
use super::open_commits::OpenCommits;
use super::reach::Reach;
use super::run::{Commit, Manner};
use super::step::{Dependents, Step, Terms};
use super::together::{Gate, Premise};
use crate::engine::context::Context;
use crate::engine::stats::Recorder;
use crate::engine::tiers::Tiers;
use crate::model::{Entry, Error, Key, NotStored, Position, Stored};
use crate::redis::Redis;

/// Takes every change that this node makes to the tiers, and logs it.
pub struct Committer {
    context: Arc<Context>,
    redis: Option<Arc<Redis>>,
    recorder: Arc<Recorder>,
    /// The change log, where there is no Redis.
    pub journal: Journal,
    pub gate: Gate,
    open: OpenCommits,
    reach: RwLock<Arc<Reach>>,
}

impl Committer {
    pub fn new(context: Arc<Context>, redis: Option<Arc<Redis>>, recorder: Arc<Recorder>) -> Self {
        Self {
            context,
            redis,
            recorder,
            journal: Journal::new(),
            gate: Gate::default(),
            open: OpenCommits::default(),
            reach: RwLock::default(),
        }
    }

    pub fn reach(&self) -> Arc<Reach> {
        self.reach.read().clone()
    }

    /// No commit begins while `publish` puts these same caches in service.
    pub fn replace_reach(&self, next: Reach, publish: impl FnOnce()) {
        let mut reach = self.reach.write();
        publish();
        *reach = Arc::new(next);
    }

    /// How far this node reflects the change log.
    pub fn position(&self) -> Position {
        self.redis.as_ref().map_or_else(|| self.journal.head(), |redis| redis.log.followed())
    }

    /// Returns once the commits that have begun by now are in memory too.
    pub async fn settle(&self) {
        self.open.settle().await;
    }

    /// A miss has found a row, which may be one that nobody announced. What Redis cannot do now is replayed.
    pub async fn note_new_row(self: &Arc<Self>, cache: &Arc<Tiers>) {
        if cache.rules.spec.miss_clears_dependents {
            _ = self
                .commit(vec![Step::InvalidateDependents(cache.clone())], Dependents::Clear)
                .await;
        }
    }

    /// Whether a write to this cache is one step that waits for nothing.
    pub fn can_write_at_once(&self, cache: &Arc<Tiers>) -> bool {
        self.redis.is_none() && self.ends_at(cache)
    }

    /// Whether these tiers are serving, and a change to them reaches no others.
    pub fn ends_at(&self, cache: &Arc<Tiers>) -> bool {
        self.reach.read().ends_at(cache)
    }

    /// Commits a write for which [`can_write_at_once`](Self::can_write_at_once) has just held.
    #[inline]
    pub fn write_at_once(
        &self,
        cache: &Tiers,
        key: &Key,
        entry: Option<Entry>,
        terms: Option<Terms>,
    ) -> Stored {
        write_to_memory(cache, &self.journal, key, entry, terms).0
    }

    /// The steps run in no order. If Redis is out of reach, memory is still invalidated.
    pub async fn commit(
        self: &Arc<Self>,
        steps: Vec<Step>,
        dependents: Dependents,
    ) -> Result<Committed, Error> {
        self.begin(steps, Manner::Apart, dependents).await
    }

    /// Takes writes that have no terms at one moment, if the premises hold then. If not, the outcome is `ConditionUnmet`.
    pub async fn commit_together(
        self: &Arc<Self>,
        premises: Vec<Premise>,
        writes: Vec<Step>,
        dependents: Dependents,
    ) -> Result<Committed, Error> {
        self.begin(writes, Manner::Together(premises), dependents).await
    }

    async fn begin(
        self: &Arc<Self>,
        steps: Vec<Step>,
        manner: Manner,
        dependents: Dependents,
    ) -> Result<Committed, Error> {
        let (committer, reach) = (self.clone(), self.reach());
        let committing = async move {
            let Self { redis, journal, gate, recorder, .. } = &*committer;
            let commit = Commit { redis: redis.as_deref(), journal, gate, recorder, reach };
            commit.run_with_targets(steps, manner, dependents).await
        }
        .boxed();
        if self.redis.is_none() {
            return committing.await;
        }
        let (committer, number) = (self.clone(), self.open.begin());
        // A caller that leaves must not stop a change between one tier and the next.
        self.context.finish(committing.inspect(move |_| committer.open.end(number))).await?
    }

    /// For a change that the origin has made, which an outage of Redis cannot fail.
    pub async fn commit_confirmed(
        self: &Arc<Self>,
        steps: Vec<Step>,
        dependents: Dependents,
    ) -> Result<Committed, Error> {
        let outcomes = vec![Err(NotStored::RedisDown); steps.len()];
        match self.commit(steps, dependents).await {
            Err(Error::Unavailable(_)) => {
                Ok(Committed { is_pending: true, ..Committed::of(outcomes) })
            }
            committed => committed,
        }
    }
}
