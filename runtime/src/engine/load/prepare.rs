//! A leader's way to its permit: a turn at the limiter, then a claim in Redis.

use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::{Instant, timeout};

use super::claim::Claim;
use super::fill::FillPermit;
use super::flight::Leader;
use crate::engine::rules::Priority;
use crate::engine::tiers::Found;
use crate::model::{Answer, EntryId, LoadError, SingleFlight, Source, Tags};
use crate::redis::{ClaimTerms, Claimed};

/// Waiters are woken by the log. This covers a loader that dies, which logs nothing.
const LONGEST_WAIT_FOR_NEWS: Duration = Duration::from_millis(500);

pub enum Prepared {
    Ready(FillPermit),
    /// The value has arrived meanwhile.
    Needless(Answer),
}

enum Claiming {
    Load(Option<Claim>),
    Consider(Option<Found>, EntryId),
    Wait,
}

impl Leader {
    /// Waits for this load's turn.
    pub async fn prepare(mut self, priority: Priority) -> Result<Prepared, LoadError> {
        let cache = self.cache.clone();
        let give_up = Instant::now() + cache.patience();
        // An earlier flight may have landed between this read's miss and its taking the lead.
        let mut arrival = cache.tiers.in_memory(&self.load.key, cache.rules.now());
        loop {
            if let Some(found) = arrival.take().filter(|found| self.will_do(found)) {
                let answer = found.answer(Source::Hit(found.tier), cache.rules.now());
                self.land(&answer, &Tags::Known(found.tags().to_vec()), found.trust().as_of);
                return Ok(Prepared::Needless(answer));
            }
            let slot = cache.enter(priority).await?;
            self.renew_guard();
            match self.claim().await {
                Claiming::Load(claim) => {
                    let unflushed = match &cache.tiers.outbox {
                        Some(outbox) => outbox.unflushed(&self.load.key).await?,
                        None => None,
                    };
                    let permit = FillPermit::new(self, slot, claim);
                    let Some(bytes) = unflushed else { return Ok(Prepared::Ready(permit)) };
                    return permit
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
                Claiming::Wait if priority != Priority::Foreground => {
                    return Err(LoadError::failed("another node is loading it"));
                }
                Claiming::Wait if Instant::now() >= give_up => return Err(cache.timed_out()),
                Claiming::Wait => {
                    drop(slot);
                    let _waiting =
                        cache.state.flights.begin_waiting(cache.rules.limits().max_waiters)?;
                    _ = timeout(
                        LONGEST_WAIT_FOR_NEWS.min(cache.rules.settings.load_timeout),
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
            && self.cache.rules.is_live(found, self.cache.rules.now())
    }

    /// With Redis out of reach or full, the load goes ahead unclaimed, for this node alone.
    async fn claim(&self) -> Claiming {
        let (cache, load) = (&self.cache, &self.load);
        let Some(table) = cache.tiers.table.as_ref().filter(|_| load.may_store().is_ok()) else {
            return Claiming::Load(None);
        };
        let is_exclusive =
            cache.rules.settings.single_flight == SingleFlight::Redis && load.is_shareable();
        let terms = ClaimTerms { is_exclusive, takes_entry: load.is_shareable(), seen: load.seen };
        let (claim, asked) = (Claim::new(&cache.context, table, &load.key), cache.rules.now());
        let claimed = table.claim(&load.key, claim.id, terms).await;
        if matches!(claimed, Ok(Claimed::Granted)) {
            return Claiming::Load(cache.catch_up_with_sources(claim).await);
        }
        claim.settle();
        match claimed {
            Ok(Claimed::Found(record)) => {
                let id = record.entry.id;
                Claiming::Consider(cache.tiers.adopt(*record, &self.guard(), asked).await, id)
            }
            Ok(Claimed::Busy) => Claiming::Wait,
            Ok(Claimed::Granted | Claimed::Full) | Err(_) => Claiming::Load(None),
        }
    }

    /// Runs the load in the background.
    pub fn run_behind<F: Future + Send>(
        self,
        fulfil: impl FnOnce(FillPermit) -> F + Send + 'static,
    ) {
        self.cache.context.clone().spawn(async move {
            if let Ok(Prepared::Ready(permit)) = self.prepare(Priority::Background).await {
                // A failure has been counted and logged, and no reader waits for it.
                _ = fulfil(permit).await;
            }
        });
    }
}
