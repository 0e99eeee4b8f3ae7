//! From a miss to the duty to load, or to the result of another reader's load.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::flight::{Landing, Seat};
use super::{Cache, Event, Prepared, Turn, Urgency};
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
        match self.why {
            Forwarded::Bypass => Err(NotStored::Disabled),
            _ if self.no_store => Err(NotStored::NoStore),
            _ => Ok(()),
        }
    }

    /// Whether a value that someone else has loaded will do.
    pub fn is_shareable(&self) -> bool {
        matches!(self.why, Forwarded::Miss | Forwarded::Stale)
    }
}

impl Cache {
    pub(super) async fn wait_or_lead(self: &Arc<Self>, load: &Load) -> Result<Turn, LoadError> {
        let began = self.state.shelf.stamp();
        let give_up = Instant::now() + self.patience();
        let shares = self.settings.single_flight != SingleFlight::None
            && load.is_shareable()
            && !load.no_store;
        loop {
            let flight =
                match if shares { self.board(load) } else { Seat::Leader(self.lead_alone(load)) } {
                    Seat::Waiter(flight) => flight,
                    Seat::Leader(lead) => {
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
                Landing::Answered { mut answer, asked, is_current }
                    if is_current || asked > began =>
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

    /// How long a reader waits for others' loads.
    pub(super) fn patience(&self) -> Duration {
        self.settings.load_timeout * PATIENCE
    }

    pub(super) fn timed_out(&self) -> LoadError {
        LoadError::TimedOut(self.settings.load_timeout)
    }
}
