//! The right to load and store.

use std::sync::Arc;

use futures_util::FutureExt;
use tokio::time::timeout;

use super::claim::Claim;
use super::flight::{Flights, Leader};
use super::request::Load;
use super::state::LoadState;
use super::turns::Turn;
use crate::engine::commit::Committer;
use crate::engine::stats::{Event, Stopwatch};
use crate::engine::tiers::{Subject, Tiers};
use crate::model::{Answer, ClaimId, Error, Key, LoadError, Timestamp};
use crate::origin::Origin;
use crate::telemetry::{Span, traced};

/// Where a load comes from, and where it goes.
pub struct Endpoints {
    pub origin: Option<Arc<dyn Origin>>,
    pub tiers: Arc<Tiers>,
    pub committer: Arc<Committer>,
}

/// The right to run one load and store its result. An origin, a lease holder or a closure fulfils it.
/// If it is dropped, a waiting reader takes over.
pub struct FillPermit<S: Subject = Key> {
    // Dropped first, so that the reader who takes over finds the claim already on its way out.
    pub(super) claim: Option<Box<Claim>>,
    pub(super) turn: Turn,
    pub(super) leader: Leader<S::Content>,
    pub(super) load: Load<S>,
    pub(super) ends: Arc<Endpoints>,
    pub(super) began: Timestamp,
    pub(super) state: Arc<LoadState>,
    pub(super) timing: Stopwatch,
}

impl<S: Subject> FillPermit<S> {
    pub(super) fn new(
        ends: Arc<Endpoints>,
        state: Arc<LoadState>,
        load: Load<S>,
        leader: Leader<S::Content>,
        turn: Turn,
        claim: Option<Claim>,
    ) -> Self {
        let rules = &ends.tiers.rules;
        rules.stats.note(Event::Load);
        let (began, timing) = (rules.now(), rules.stats.counters.load_time.start());
        Self { claim: claim.map(Box::new), turn, leader, load, ends, began, state, timing }
    }

    /// For one of a batch, whose turn has come only now.
    pub(super) fn begin_in(&mut self, turn: Turn) {
        self.turn = turn;
        self.timing.restart();
    }

    pub fn tiers(&self) -> &Arc<Tiers> {
        &self.ends.tiers
    }

    pub fn load(&self) -> &Load<S> {
        &self.load
    }

    pub fn claim_id(&self) -> Option<ClaimId> {
        self.claim.as_ref().map(|claim| claim.id)
    }

    /// Bounds a loader by `load_timeout`.
    pub async fn in_time<T>(
        &self,
        loading: impl Future<Output = Result<T, LoadError>>,
    ) -> Result<T, LoadError> {
        let rules = &self.ends.tiers.rules;
        let loading = timeout(rules.settings.load_timeout, loading)
            .map(|loaded| loaded.map_err(|_| rules.timed_out())?);
        traced(|| Span::Load(rules.policy.about(&rules.spec)), loading).await
    }

    /// The caller's own loader failed. A waiter's may not, so one of them takes over.
    pub async fn fail(self, failure: LoadError) -> Result<Answer<S::Content>, Error> {
        let (tiers, load) = (self.tiers().clone(), self.load.clone());
        tiers.rules.stats.note_fault(Event::LoadFailure, &failure);
        drop(self);
        load.recover(&tiers, failure).await
    }

    /// The origin failed, and so do the waiters.
    pub(super) async fn fail_for_all(
        self,
        failure: LoadError,
    ) -> Result<Answer<S::Content>, Error> {
        let Self { claim, turn, leader, load, ends, state, timing, .. } = self;
        state.backoff.note_failure(load.key(), &failure, timing.elapsed(), ends.tiers.rules.now());
        ends.tiers.rules.stats.note_fault(Event::LoadFailure, &failure);
        drop((claim, turn));
        leader.fail(failure.clone());
        load.recover(&ends.tiers, failure).await
    }
}

/// Where a leader stands once its turn has come.
pub enum Prepared<S: Loadable> {
    Ready(S::Permit),
    /// The value has arrived meanwhile.
    Needless(Answer<S::Content>),
}

/// How a subject is loaded and stored.
pub trait Loadable: Subject {
    type Permit: Send;

    fn flights(state: &LoadState) -> &Arc<Flights<Self::Content>>;

    /// Takes in the writes that the origin lacks, which must be done before asking it.
    fn open(permit: FillPermit<Self>)
    -> impl Future<Output = Result<Prepared<Self>, Error>> + Send;

    fn ask_origin(
        permit: Self::Permit,
    ) -> impl Future<Output = Result<Answer<Self::Content>, Error>> + Send;
}
