//! From a miss to the duty to load, or to the result of another reader's load.

use std::sync::Arc;

use tokio::time::{Instant, timeout, timeout_at};

use super::flight::{Landing, Seat};
use super::{Cache, Duty, Event, Lead, Turn, Urgency};
use crate::model::{Answer, EntryId, Forwarded, Key, LoadError, SingleFlight, Source, Tags};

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

    /// Whether a value that someone else has loaded will do.
    fn is_shareable(&self) -> bool {
        matches!(self.why, Forwarded::Miss | Forwarded::Stale)
    }
}

pub enum Prepared {
    Ready(Duty),
    /// The value has arrived meanwhile.
    Needless(Answer),
}

impl Cache {
    pub(super) async fn wait_or_lead(self: &Arc<Self>, load: &Load) -> Result<Turn, LoadError> {
        let began = self.state.shelf.stamp();
        let give_up = Instant::now() + self.settings.load_timeout * PATIENCE;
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

    pub(super) fn timed_out(&self) -> LoadError {
        LoadError::TimedOut(self.settings.load_timeout)
    }
}

impl Lead {
    /// Waits for this load's turn.
    pub async fn prepare(self, urgency: Urgency) -> Result<Prepared, LoadError> {
        let cache = self.cache.clone();
        if let Some((answer, tags)) = self.arrived() {
            self.land(&answer, &tags);
            return Ok(Prepared::Needless(answer));
        }
        let entering = cache.state.gate.enter(urgency, cache.limits().max_queued_loads);
        let permit = match urgency {
            Urgency::Foreground => timeout(cache.settings.load_timeout, entering)
                .await
                .map_err(|_| cache.timed_out())?,
            Urgency::Background | Urgency::NowOrNever => entering.await,
        }?;
        self.renew_ticket();
        cache.note(Event::Load);
        Ok(Prepared::Ready(Duty::new(self, permit)))
    }

    /// An earlier flight may have landed between this read's miss and its taking the lead.
    fn arrived(&self) -> Option<(Answer, Tags)> {
        let found = self.cache.in_memory(&self.load.key).filter(|_| self.load.is_shareable())?;
        let now = self.cache.node.clock.now();
        let will_do = self.cache.is_live(&found, now) && Some(found.id) != self.load.seen;
        will_do.then(|| {
            (found.answer(Source::Hit(found.tier()), now), Tags::Known(found.tags.to_vec()))
        })
    }

    /// Runs the load in the background.
    pub fn run_behind<F: Future + Send>(self, fulfil: impl FnOnce(Duty) -> F + Send + 'static) {
        self.cache.node.clone().spawn(async move {
            if let Ok(Prepared::Ready(duty)) = self.prepare(Urgency::Background).await {
                // A failure has been counted and logged, and no reader waits for it.
                _ = fulfil(duty).await;
            }
        });
    }
}
