//! From a miss to the permit to load, or to the result of another reader's load.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout, timeout_at};

use super::claim::Claim;
use super::flight::{FlightOutcome, FlightRole, Leader};
use super::limiter::LoadSlot;
use super::permit::{Endpoints, FillPermit, Loadable, Prepared};
use super::request::Load;
use super::state::LoadState;
use crate::engine::rules::{Priority, Rules, Wanted};
use crate::engine::stats::Event;
use crate::engine::tiers::Finding;
use crate::model::{Answer, EntryId, Error, Key, LoadError, SingleFlight, Source, Tags};
use crate::origin::Collection;
use crate::redis::{ClaimTerms, Claimed};

/// In `load_timeout`s: enough for a leader to queue, then vanish, and for its successor to load.
const PATIENCE: u32 = 3;
/// Waiters are woken by the log. This covers a loader that dies, which logs nothing.
const LONGEST_WAIT_FOR_NEWS: Duration = Duration::from_millis(500);

/// Decides who loads, and when: single-flight on this node and across nodes, and the limits on loads.
#[derive(Clone)]
pub struct Loader {
    pub ends: Arc<Endpoints>,
    pub state: Arc<LoadState>,
}

impl Loader {
    /// Leads the load, or waits for another's. If neither can be had, something may stand in.
    pub async fn lead_or_wait<S: Loadable>(&self, load: &Load<S>) -> Result<Prepared<S>, Error> {
        match self.try_lead_or_wait(load).await {
            Err(Error::Load(failure)) => {
                load.recover(&self.ends.tiers, failure).await.map(Prepared::Needless)
            }
            prepared => prepared,
        }
    }

    /// The load outlives a reader that disconnects.
    pub async fn load_from_origin<S: Loadable>(
        &self,
        load: &Load<S>,
    ) -> Result<Answer<S::Content>, Error> {
        match self.lead_or_wait(load).await? {
            Prepared::Needless(answer) => Ok(answer),
            Prepared::Ready(permit) => self.rules().context.finish(S::ask_origin(permit)).await?,
        }
    }

    async fn try_lead_or_wait<S: Loadable>(&self, load: &Load<S>) -> Result<Prepared<S>, Error> {
        let (tiers, rules) = (&self.ends.tiers, self.rules());
        let (began, now, give_up) = (tiers.memory.stamp(), rules.now(), self.give_up_at());
        // A guard knows only of the changes that this node has heard of.
        let is_vouched_for = |as_of| tiers.vouches_for(load.key(), as_of, now);
        loop {
            let flight = match self.take_role(load) {
                FlightRole::Waiter(flight) => flight,
                FlightRole::Leader(leader) => {
                    return self.pending(load, leader).prepare(Priority::Foreground).await;
                }
            };
            let _waiting = self.state.begin_waiting(rules.limits().max_waiters)?;
            match timeout_at(give_up, flight.outcome()).await.map_err(|_| rules.timed_out())? {
                FlightOutcome::Answered { answer, asked, current_at }
                    if asked > began || current_at.is_some_and(is_vouched_for) =>
                {
                    let mut answer = answer?;
                    if let Source::Loaded { collapsed, .. } = &mut answer.source {
                        *collapsed = true;
                    }
                    rules.stats.note(Event::Collapse);
                    return Ok(Prepared::Needless(answer));
                }
                FlightOutcome::Failed(failure) => return Err(failure.into()),
                FlightOutcome::Answered { .. } | FlightOutcome::Abandoned => {}
            }
        }
    }

    /// None if another reader is loading it.
    pub fn lead<S: Loadable>(&self, load: &Load<S>) -> Option<PendingLoad<S>> {
        match self.take_role(load) {
            FlightRole::Leader(leader) => Some(self.pending(load, leader)),
            FlightRole::Waiter(_) => None,
        }
    }

    /// Likewise in the background, where loads are always shared: one for each hit would serve nobody.
    pub fn lead_behind<S: Loadable>(&self, load: &Load<S>) -> Option<PendingLoad<S>> {
        match (!load.no_store).then(|| S::flights(&self.state).join(load.key()))? {
            FlightRole::Leader(leader) => Some(self.pending(load, leader)),
            FlightRole::Waiter(_) => None,
        }
    }

    fn take_role<S: Loadable>(&self, load: &Load<S>) -> FlightRole<S::Content> {
        let flights = S::flights(&self.state);
        if load.single_flight != SingleFlight::None && load.is_shareable() && !load.no_store {
            flights.join(load.key())
        } else {
            FlightRole::Leader(flights.lead_alone(load.key()))
        }
    }

    fn pending<S: Loadable>(&self, load: &Load<S>, leader: Leader<S::Content>) -> PendingLoad<S> {
        PendingLoad { loader: self.clone(), load: load.clone(), leader }
    }

    /// Waits for a slot under `max_concurrent_loads`. A load in a batch shares the batch's.
    pub async fn enter(&self, priority: Priority) -> Result<Option<LoadSlot>, LoadError> {
        let rules = self.rules();
        let entering = self.state.limiter.enter(priority, rules.limits().max_queued_loads);
        match priority {
            Priority::InBatch => Ok(None),
            Priority::Foreground => timeout(rules.settings.load_timeout, entering)
                .await
                .map_err(|_| rules.timed_out())?
                .map(Some),
            Priority::Background | Priority::NowOrNever => entering.await.map(Some),
        }
    }

    /// The origin, if it can be searched and listed.
    pub fn collection(&self) -> Option<&dyn Collection> {
        self.ends.origin.as_ref()?.collection()
    }

    /// When a reader stops waiting for others' loads.
    fn give_up_at(&self) -> Instant {
        Instant::now() + self.rules().settings.load_timeout * PATIENCE
    }

    fn rules(&self) -> &Rules {
        &self.ends.tiers.rules
    }
}

/// A load that this reader leads, and that has yet to get its slot and its claim in Redis.
pub struct PendingLoad<S: Loadable> {
    loader: Loader,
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
    pub fn key(&self) -> &Key {
        self.load.key()
    }

    /// Waits for this load's turn.
    pub async fn prepare(mut self, priority: Priority) -> Result<Prepared<S>, Error> {
        let loader = self.loader.clone();
        let (rules, began, give_up) = (loader.rules(), Instant::now(), loader.give_up_at());
        // An earlier flight may have landed between this read's miss and its taking the lead.
        if self.load.is_shareable()
            && let Some(finding) =
                self.load.subject.in_memory(&loader.ends.tiers, Wanted::Live).await
            && Some(finding.found.id) != self.load.seen
        {
            return Ok(self.needless(finding));
        }
        loop {
            let slot = loader.enter(priority).await?;
            self.leader.renew_guard();
            match self.claim().await {
                Claiming::Load(claim) => {
                    let ends = loader.ends.clone();
                    return S::open(FillPermit::new(ends, self.load, self.leader, slot, claim))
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
                    drop(slot);
                    let _waiting = loader.state.begin_waiting(rules.limits().max_waiters)?;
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
        let answer = finding.answer(source, self.loader.rules().now());
        self.leader.land(Ok(answer.clone()), &tags, Some(as_of));
        Prepared::Needless(answer)
    }

    async fn claim(&self) -> Claiming<S::Content> {
        let (tiers, rules, load) = (&self.loader.ends.tiers, self.loader.rules(), &self.load);
        let is_shared = load.subject.is_shared() && load.may_store().is_ok();
        let Some(table) = tiers.table.as_ref().filter(|_| is_shared) else {
            return Claiming::Load(None);
        };
        let is_exclusive = load.single_flight == SingleFlight::Redis && load.is_shareable();
        let terms = ClaimTerms { is_exclusive, takes_entry: load.is_shareable(), seen: load.seen };
        let (claim, asked) = (Claim::new(&rules.context, table, load.key()), rules.now());
        let claimed = table.claim(load.key(), claim.id, terms).await;
        if matches!(claimed, Ok(Claimed::Granted)) {
            return Claiming::Load(claim.catch_up_with_sources(&rules.spec).await);
        }
        claim.settle();
        match claimed {
            Ok(Claimed::Found(record)) => {
                let (id, guard) = (record.entry.id, self.leader.guard());
                Claiming::Consider(load.subject.adopt(tiers, *record, &guard, asked).await, id)
            }
            Ok(Claimed::Busy) => Claiming::Wait,
            Ok(Claimed::Granted | Claimed::Full) | Err(_) => Claiming::Load(None),
        }
    }

    /// Runs the load in the background.
    pub fn run_behind<F: Future + Send>(
        self,
        fulfil: impl FnOnce(S::Permit) -> F + Send + 'static,
    ) {
        self.loader.rules().context.clone().spawn(async move {
            if let Ok(Prepared::Ready(permit)) = self.prepare(Priority::Background).await {
                // A failure has been counted and logged, and no reader waits for it.
                _ = fulfil(permit).await;
            }
        });
    }
}
