//! From a miss to the permit to load, or to the result of another reader's load.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout, timeout_at};

use super::flight::{FlightOutcome, FlightRole};
use super::limiter::LoadSlot;
use super::prepare::Prepared;
use crate::engine::cache::Cache;
use crate::engine::read::ReadOutcome;
use crate::engine::rules::Priority;
use crate::engine::stats::Event;
use crate::model::{EntryId, Forwarded, Key, LoadError, NotStored, SingleFlight, Source, Stored};

/// In `load_timeout`s: enough for a leader to queue, then vanish, and for its successor to load.
const PATIENCE: u32 = 3;

/// A load that a read has found to be needed.
#[derive(Clone)]
pub struct Load {
    pub key: Key,
    pub why: Forwarded,
    /// The entry that would not do. Any other live one makes the load needless.
    pub seen: Option<EntryId>,
    pub no_store: bool,
}

impl Load {
    pub fn after_miss(key: &Key) -> Self {
        Self { key: key.clone(), why: Forwarded::Miss, seen: None, no_store: false }
    }

    pub fn may_store(&self) -> Stored {
        may_store(self.why, self.no_store)
    }

    /// Whether a value that someone else has loaded will do.
    pub fn is_shareable(&self) -> bool {
        matches!(self.why, Forwarded::Miss | Forwarded::Stale)
    }
}

pub fn may_store(why: Forwarded, no_store: bool) -> Stored {
    match why {
        Forwarded::Bypass => Err(NotStored::Disabled),
        _ if no_store => Err(NotStored::NoStore),
        _ => Ok(()),
    }
}

impl Cache {
    pub async fn wait_or_lead(self: &Arc<Self>, load: &Load) -> Result<ReadOutcome, LoadError> {
        let began = self.tiers.memory.stamp();
        let give_up = Instant::now() + self.patience();
        let now = self.rules.now();
        // A guard knows only of the changes that this node has heard of.
        let is_vouched_for = |as_of| {
            self.tiers.table.as_ref().is_none_or(|table| {
                table.redis.vouches_for(self.tiers.trust(&load.key, as_of), now)
            })
        };
        loop {
            let flight = match self.board_or_lead(load) {
                FlightRole::Waiter(flight) => flight,
                FlightRole::Leader(leader) => {
                    return Ok(match leader.prepare(Priority::Foreground).await? {
                        Prepared::Ready(permit) => ReadOutcome::Load(permit),
                        Prepared::Needless(answer) => ReadOutcome::Answered(answer),
                    });
                }
            };
            let landing = timeout_at(
                give_up,
                self.state.flights.wait_for(&flight, self.rules.limits().max_waiters),
            );
            match landing.await.map_err(|_| self.timed_out())?? {
                FlightOutcome::Answered { mut answer, asked, current_at }
                    if asked > began || current_at.is_some_and(is_vouched_for) =>
                {
                    if let Source::Loaded { collapsed, .. } = &mut answer.source {
                        *collapsed = true;
                    }
                    self.stats.note(Event::Collapse);
                    return Ok(ReadOutcome::Answered(answer));
                }
                FlightOutcome::Failed(failure) => return Err(failure),
                FlightOutcome::Answered { .. } | FlightOutcome::Abandoned => {}
            }
        }
    }

    pub fn board_or_lead(self: &Arc<Self>, load: &Load) -> FlightRole {
        let shares = self.rules.settings.single_flight != SingleFlight::None
            && load.is_shareable()
            && !load.no_store;
        if shares { self.board(load) } else { FlightRole::Leader(self.lead_alone(load)) }
    }

    /// Waits for a turn at the limiter. A load in a batch shares the batch's.
    pub async fn enter(&self, priority: Priority) -> Result<Option<LoadSlot>, LoadError> {
        let entering = self.state.limiter.enter(priority, self.rules.limits().max_queued_loads);
        match priority {
            Priority::InBatch => Ok(None),
            Priority::Foreground => timeout(self.rules.settings.load_timeout, entering)
                .await
                .map_err(|_| self.timed_out())?
                .map(Some),
            Priority::Background | Priority::NowOrNever => entering.await.map(Some),
        }
    }

    /// How long a reader waits for others' loads.
    pub fn patience(&self) -> Duration {
        self.rules.settings.load_timeout * PATIENCE
    }

    /// Why a list or a search would go to the origin.
    pub fn why_forward(&self, refuses_cached: bool) -> Forwarded {
        match (self.rules.settings.enabled, refuses_cached) {
            (false, _) => Forwarded::Bypass,
            (true, true) => Forwarded::Request,
            (true, false) => Forwarded::Miss,
        }
    }

    pub fn timed_out(&self) -> LoadError {
        LoadError::TimedOut(self.rules.settings.load_timeout)
    }
}
