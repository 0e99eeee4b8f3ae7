//! From a miss to the permit to load, or to the result of another reader's load.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout, timeout_at};

use super::backoff::Advice;
use super::claim::Claim;
use super::flight::{FlightOutcome, FlightRole, Leader};

use super::permit::{Endpoints, FillPermit, Loadable, Prepared};
use super::request::Load;
use super::state::LoadState;
use super::turns::Turn;
use crate::engine::rules::{Priority, Rules, Trouble, Wanted};
use crate::engine::stats::Event;
use crate::engine::tiers::Finding;
use crate::model::{Answer, ClaimId, EntryId, Error, Key, LoadError, SingleFlight, Source, Tags};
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

    /// The load outlives a reader that disconnects. While the origin is failing or slow, an earlier value may answer.
    pub async fn load_from_origin<S: Loadable>(
        &self,
        load: &Load<S>,
    ) -> Result<Answer<S::Content>, Error> {
        let (tiers, rules) = (&self.ends.tiers, self.rules());
        let stand_in = async |failure| {
            load.stand_in(
                tiers,
                rules.stand_ins(load.why, &failure).filter(|_| load.is_shareable()),
            )
            .await
        };
        let spared = match self.state.backoff.advice(load.key(), rules.now()) {
            Advice::Load => None,
            Advice::LoadBehind(failure) => {
                stand_in(failure).await.inspect(|_| self.load_behind(load))
            }
            Advice::Spare(failure) => stand_in(failure).await,
            Advice::Refuse(failure) => return load.recover(tiers, failure).await,
        };
        match spared {
            Some(answer) => Ok(answer),
            None => Ok(match self.unless_slow(load, self.wait_for_origin(load)).await {
                Ok(loaded) => loaded?,
                Err(stand_in) => {
                    // It may not have had its turn yet.
                    self.load_behind(load);
                    stand_in
                }
            }),
        }
    }

    /// Gives an earlier value instead, if there is one once `soft_timeout` has passed.
    pub async fn unless_slow<S: Loadable, T>(
        &self,
        load: &Load<S>,
        waiting: impl Future<Output = T>,
    ) -> Result<T, Answer<S::Content>> {
        let (patience, mut waiting) = (self.rules().settings.soft_timeout, pin!(waiting));
        if patience.is_zero() || !load.is_shareable() {
            return Ok(waiting.await);
        }
        // The wait goes on during the look-up: a load that nobody polls would hold up its waiters.
        let standing_in = async {
            tokio::time::sleep(patience).await;
            load.stand_in(&self.ends.tiers, Some(Wanted::StandIn(Trouble::Slowness))).await
        };
        tokio::select! {
            biased;
            outcome = &mut waiting => Ok(outcome),
            Some(stand_in) = standing_in => Err(stand_in),
        }
    }

    /// Whether an earlier value may answer for this load before it has ended. Such a load joins no batch.
    pub fn may_be_spared(&self, load: &Load<Key>) -> bool {
        match self.state.backoff.advice(load.key(), self.rules().now()) {
            Advice::Load => load.seen.is_some() && !self.rules().settings.soft_timeout.is_zero(),
            Advice::LoadBehind(_) | Advice::Spare(_) => load.seen.is_some(),
            Advice::Refuse(_) => true,
        }
    }

    /// Whether the origin is to be left alone for now, as far as this key goes.
    pub fn is_backing_off(&self, key: &Key) -> bool {
        matches!(
            self.state.backoff.advice(key, self.rules().now()),
            Advice::Spare(_) | Advice::Refuse(_)
        )
    }

    fn load_behind<S: Loadable>(&self, load: &Load<S>) {
        self.lead_behind(load).into_iter().for_each(|pending| pending.run_behind(S::ask_origin));
    }

    async fn wait_for_origin<S: Loadable>(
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

    /// Waits for a turn to load these keys. A load in a batch shares the batch's.
    pub async fn enter(&self, keys: &[Key], priority: Priority) -> Result<Turn, LoadError> {
        let rules = self.rules();
        let entering = self.state.limits.enter(rules, keys, priority);
        match priority {
            Priority::InBatch => Ok(Turn::default()),
            Priority::Foreground => timeout(rules.settings.load_timeout, entering)
                .await
                .map_err(|_| rules.timed_out())?,
            Priority::Background | Priority::NowOrNever => entering.await,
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

    /// Makes it one of many that a caller loads together.
    pub(super) fn in_batch(mut self, id: ClaimId) -> Self {
        self.load.batch = Some(id);
        self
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
            let own = if self.load.batch.is_some() { Priority::InBatch } else { priority };
            let turn = loader.enter(std::slice::from_ref(self.load.key()), own).await?;
            self.leader.renew_guard();
            match self.claim().await {
                Claiming::Load(claim) => {
                    let Loader { ends, state } = loader.clone();
                    return S::open(FillPermit::new(
                        ends,
                        state,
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
        let (claim, asked) = (
            Claim::new(
                &rules.context,
                table,
                load.key(),
                load.batch.unwrap_or_else(ClaimId::random),
            ),
            rules.now(),
        );
        let claimed = table.claims.claim(load.key(), claim.id, terms).await;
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
