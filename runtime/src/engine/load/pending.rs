//! A leader's wait for its turn, and for its claim in Redis.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::claim::Claim;
use super::flight::Leader;
use super::permit::{Endpoints, FillPermit, Loadable, Prepared};
use super::request::Load;
use super::state::LoadState;
use crate::engine::rules::{Priority, Rules, Wanted};
use crate::engine::tiers::{Finding, OwnCopies};
use crate::model::{ClaimId, EntryId, Error, Key, LoadError, SingleFlight, Source, Tags};
use crate::redis::{ClaimTerms, Claimed};

/// In `load_timeout`s: enough for a leader to queue, then vanish, and for its successor to load.
const PATIENCE: u32 = 3;
/// Waiters are woken by the log. This covers a loader that dies, which logs nothing.
const LONGEST_WAIT_FOR_NEWS: Duration = Duration::from_millis(500);

/// A load that this reader leads, and that has yet to get its slot and its claim in Redis.
pub struct PendingLoad<S: Loadable> {
    ends: Arc<Endpoints>,
    state: Arc<LoadState>,
    load: Load<S>,
    leader: Leader<S::Content>,
}

/// What asking for a claim came to.
enum Claiming<T> {
    /// With Redis out of reach or full, the load goes ahead unclaimed, for this node alone.
    Load(Option<Claim>),
    /// Redis has this entry, which may not be usable.
    Consider(Option<Finding<T>>, EntryId),
    /// Another node is loading it.
    Wait,
}

impl<S: Loadable> PendingLoad<S> {
    pub(super) fn new(
        ends: &Arc<Endpoints>,
        state: &Arc<LoadState>,
        load: &Load<S>,
        leader: Leader<S::Content>,
    ) -> Self {
        Self { ends: ends.clone(), state: state.clone(), load: load.clone(), leader }
    }

    pub fn key(&self) -> &Key {
        self.load.key()
    }

    /// Makes it one of many that a caller loads together.
    pub(super) fn in_batch(mut self, id: ClaimId) -> Self {
        self.load.batch = Some(id);
        self
    }

    /// Waits for this load's turn.
    pub async fn prepare(mut self, priority: Priority) -> Result<Prepared<S>, Error> {
        let rules = &self.ends.tiers.rules.clone();
        let (began, give_up) = (Instant::now(), give_up_at(rules));
        // An earlier flight may have landed between this read's miss and its taking the lead.
        if self.load.is_shareable()
            && let Some(finding) = self.load.subject.in_memory(&self.ends.tiers, Wanted::Live).await
            && Some(finding.found.id) != self.load.seen
        {
            return Ok(self.needless(finding));
        }
        loop {
            let own = if self.load.batch.is_some() { Priority::InBatch } else { priority };
            let turn =
                self.state.limits.enter(rules, std::slice::from_ref(self.load.key()), own).await?;
            self.leader.renew_guard();
            match self.claim().await {
                Claiming::Load(claim) => {
                    return S::open(FillPermit::new(
                        self.ends,
                        self.state,
                        self.load,
                        self.leader,
                        turn,
                        claim,
                    ))
                    .await;
                }
                Claiming::Consider(Some(finding), _)
                    if Some(finding.found.id) != self.load.seen =>
                {
                    return Ok(self.needless(finding));
                }
                Claiming::Consider(_, useless) => self.load.seen = Some(useless),
                Claiming::Wait if priority != Priority::Foreground => {
                    return Err(LoadError::failed("another node is loading it").into());
                }
                Claiming::Wait if Instant::now() >= give_up => {
                    return Err(rules.timed_out().into());
                }
                Claiming::Wait => {
                    drop(turn);
                    let state = self.state.clone();
                    let _waiting = state.begin_waiting(rules.limits().max_waiters)?;
                    let pause = LONGEST_WAIT_FOR_NEWS.min(rules.settings.load_timeout);
                    // Many a list cannot be kept in Redis, and nodes must not then queue for it one by one.
                    let has_news = timeout(pause, self.leader.news()).await.is_ok();
                    if self.load.key().is_list()
                        && (has_news || began.elapsed() >= rules.settings.load_timeout)
                    {
                        self.load.single_flight = SingleFlight::Local;
                    }
                }
            }
        }
    }

    fn needless(self, finding: Finding<S::Content>) -> Prepared<S> {
        let found = &finding.found;
        let (tags, as_of, source) =
            (Tags::Known(found.tags().to_vec()), found.trust().as_of, Source::Hit(found.tier));
        let answer = finding.answer(source, self.ends.tiers.rules.now());
        self.leader.land(Ok(answer.clone()), &tags, Some(as_of));
        Prepared::Needless(answer)
    }

    async fn claim(&self) -> Claiming<S::Content> {
        let (tiers, rules, load) = (&self.ends.tiers, &self.ends.tiers.rules, &self.load);
        let is_shared = load.subject.is_shared() && load.may_store().is_ok();
        let Some(table) = tiers.table.as_ref().filter(|_| is_shared) else {
            return Claiming::Load(None);
        };
        let is_exclusive = load.single_flight == SingleFlight::Redis && load.is_shareable();
        let terms = ClaimTerms { is_exclusive, takes_entry: load.is_shareable(), seen: load.seen };
        let (claim, asked) = (
            Claim::new(
                &rules.context,
                table,
                load.key(),
                load.batch.unwrap_or_else(ClaimId::random),
            ),
            rules.now(),
        );
        let own = OwnCopies::of(tiers.outbox.as_ref(), load.key());
        match table.claims.claim(load.key(), claim.id, terms).await {
            Ok(Claimed::Granted) => Claiming::Load(claim.catch_up_with_sources(&rules.spec).await),
            Ok(Claimed::Found(record)) => {
                claim.settle();
                let (id, guard) = (record.entry.id, self.leader.guard());
                let Some(record) = own.vet(Some(*record)).await else {
                    return Claiming::Consider(None, id);
                };
                Claiming::Consider(load.subject.adopt(tiers, record, &guard, asked).await, id)
            }
            refused => {
                claim.settle();
                if matches!(refused, Ok(Claimed::Busy)) {
                    Claiming::Wait
                } else {
                    Claiming::Load(None)
                }
            }
        }
    }

    /// Runs the load in the background.
    pub fn run_behind<F: Future + Send>(
        self,
        fulfil: impl FnOnce(S::Permit) -> F + Send + 'static,
    ) {
        self.ends.tiers.rules.context.clone().spawn(async move {
            if let Ok(Prepared::Ready(permit)) = self.prepare(Priority::Background).await {
                // A failure has been counted and logged, and no reader waits for it.
                _ = fulfil(permit).await;
            }
        });
    }
}

/// When a reader stops waiting for others' loads.
pub fn give_up_at(rules: &Rules) -> Instant {
    Instant::now() + rules.settings.load_timeout * PATIENCE
}
