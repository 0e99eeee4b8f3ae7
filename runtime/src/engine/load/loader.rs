//! From a miss to the duty to load, or to the result of another reader's load.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout, timeout_at};

use super::flight::{Boarding, Landing};
use super::limiter::{Permit, Urgency};
use super::prepare::Prepared;
use crate::engine::cache::Cache;
use crate::engine::read::Turn;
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
    pub async fn wait_or_lead(self: &Arc<Self>, load: &Load) -> Result<Turn, LoadError> {
        let began = self.state.shelf.stamp();
        let give_up = Instant::now() + self.patience();
        let now = self.node.clock.now();
        // A ticket knows only of the changes that this node has heard of.
        let is_vouched_for = |as_of| {
            self.table
                .as_ref()
                .is_none_or(|table| table.redis.vouches_for(self.trust(&load.key, as_of), now))
        };
        loop {
            let flight = match self.board_or_lead(load) {
                Boarding::Waiter(flight) => flight,
                Boarding::Leader(lead) => {
                    return Ok(match lead.prepare(Urgency::Foreground).await? {
                        Prepared::Ready(duty) => Turn::Load(duty),
                        Prepared::Needless(answer) => Turn::Answered(answer),
                    });
                }
            };
            let landing = timeout_at(
                give_up,
                self.state.flights.wait_for(&flight, self.limits().max_waiters),
            );
            match landing.await.map_err(|_| self.timed_out())?? {
                Landing::Answered { mut answer, asked, current_at }
                    if asked > began || current_at.is_some_and(is_vouched_for) =>
                {
                    if let Source::Loaded { collapsed, .. } = &mut answer.source {
                        *collapsed = true;
                    }
                    self.note(Event::Collapse);
                    return Ok(Turn::Answered(answer));
                }
                Landing::Failed(failure) => return Err(failure),
                Landing::Answered { .. } | Landing::Abandoned => {}
            }
        }
    }

    pub fn board_or_lead(self: &Arc<Self>, load: &Load) -> Boarding {
        let shares = self.settings.single_flight != SingleFlight::None
            && load.is_shareable()
            && !load.no_store;
        if shares { self.board(load) } else { Boarding::Leader(self.lead_alone(load)) }
    }

    /// Waits for a turn at the gate. A load in a batch shares the batch's.
    pub async fn enter(&self, urgency: Urgency) -> Result<Option<Permit>, LoadError> {
        let entering = self.state.gate.enter(urgency, self.limits().max_queued_loads);
        match urgency {
            Urgency::InBatch => Ok(None),
            Urgency::Foreground => timeout(self.settings.load_timeout, entering)
                .await
                .map_err(|_| self.timed_out())?
                .map(Some),
            Urgency::Background | Urgency::NowOrNever => entering.await.map(Some),
        }
    }

    /// How long a reader waits for others' loads.
    pub fn patience(&self) -> Duration {
        self.settings.load_timeout * PATIENCE
    }

    /// Why a list or a search would go to the origin.
    pub fn why_forward(&self, refuses_cached: bool) -> Forwarded {
        match (self.settings.enabled, refuses_cached) {
            (false, _) => Forwarded::Bypass,
            (true, true) => Forwarded::Request,
            (true, false) => Forwarded::Miss,
        }
    }

    pub fn timed_out(&self) -> LoadError {
        LoadError::TimedOut(self.settings.load_timeout)
    }
}
