//! A leader's way to its duty: a turn at the gate, then a claim in Redis.

use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::{Instant, timeout};

use super::claim::Claim;
use super::fill::Duty;
use super::flight::Lead;
use super::limiter::Urgency;
use crate::engine::tiers::Found;
use crate::model::{Answer, EntryId, LoadError, SingleFlight, Source, Tags};
use crate::redis::{ClaimTerms, Claimed};

/// Waiters are woken by the log. This covers a loader that dies, which logs nothing.
const LONGEST_WAIT_FOR_NEWS: Duration = Duration::from_millis(500);

pub enum Prepared {
    Ready(Duty),
    /// The value has arrived meanwhile.
    Needless(Answer),
}

enum Claiming {
    Load(Option<Claim>),
    Consider(Option<Found>, EntryId),
    Wait,
}

impl Lead {
    /// Waits for this load's turn.
    pub async fn prepare(mut self, urgency: Urgency) -> Result<Prepared, LoadError> {
        let cache = self.cache.clone();
        let give_up = Instant::now() + cache.patience();
        // An earlier flight may have landed between this read's miss and its taking the lead.
        let mut arrival = cache.in_memory(&self.load.key, cache.node.clock.now());
        loop {
            if let Some(found) = arrival.take().filter(|found| self.will_do(found)) {
                let answer = found.answer(Source::Hit(found.tier), cache.node.clock.now());
                self.land(&answer, &Tags::Known(found.tags().to_vec()), found.trust().as_of);
                return Ok(Prepared::Needless(answer));
            }
            let permit = cache.enter(urgency).await?;
            self.renew_ticket();
            match self.claim().await {
                Claiming::Load(claim) => {
                    let unflushed = cache.unflushed(&self.load.key).await?;
                    let duty = Duty::new(self, permit, claim);
                    let Some(bytes) = unflushed else { return Ok(Prepared::Ready(duty)) };
                    return duty
                        .conclude(Ok(bytes))
                        .boxed()
                        .await
                        .map(Prepared::Needless)
                        .map_err(LoadError::failed);
                }
                Claiming::Consider(found, _)
                    if found.as_ref().is_some_and(|found| self.will_do(found)) =>
                {
                    arrival = found
                }
                Claiming::Consider(_, useless) => self.load.seen = Some(useless),
                Claiming::Wait if urgency != Urgency::Foreground => {
                    return Err(LoadError::failed("another node is loading it"));
                }
                Claiming::Wait if Instant::now() >= give_up => return Err(cache.timed_out()),
                Claiming::Wait => {
                    drop(permit);
                    let _waiting = cache.state.flights.begin_waiting(cache.limits().max_waiters)?;
                    _ = timeout(
                        LONGEST_WAIT_FOR_NEWS.min(cache.settings.load_timeout),
                        self.news(),
                    )
                    .await;
                }
            }
        }
    }

    fn will_do(&self, found: &Found) -> bool {
        self.load.is_shareable()
            && Some(found.id) != self.load.seen
            && self.cache.is_live(found, self.cache.node.clock.now())
    }

    /// With Redis out of reach or full, the load goes ahead unclaimed, for this node alone.
    async fn claim(&self) -> Claiming {
        let (cache, load) = (&self.cache, &self.load);
        let Some(table) = cache.table.as_ref().filter(|_| load.may_store().is_ok()) else {
            return Claiming::Load(None);
        };
        let is_exclusive =
            cache.settings.single_flight == SingleFlight::Redis && load.is_shareable();
        let terms = ClaimTerms { is_exclusive, takes_entry: load.is_shareable(), seen: load.seen };
        let (claim, asked) = (Claim::new(&cache.node, table, &load.key), cache.node.clock.now());
        let claimed = table.claim(&load.key, claim.id, terms).await;
        if matches!(claimed, Ok(Claimed::Granted)) {
            return Claiming::Load(cache.catch_up_with_sources(claim).await);
        }
        claim.settle();
        match claimed {
            Ok(Claimed::Found(record)) => {
                let id = record.entry.id;
                Claiming::Consider(cache.adopt(*record, &self.ticket(), asked).await, id)
            }
            Ok(Claimed::Busy) => Claiming::Wait,
            Ok(Claimed::Granted | Claimed::Full) | Err(_) => Claiming::Load(None),
        }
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
