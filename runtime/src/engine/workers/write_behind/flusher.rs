//! Flushing: in batches while all goes well, and a row at a time once a batch has failed.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::sender::Sender;
use crate::engine::commit::{Committer, Dependents, Step};
use crate::engine::tiers::Tiers;
use crate::model::{Key, Repeats, Selection, Unavailable};
use crate::redis::{ClaimedWrite, Lanes, Report, Taken, WriteState};

const BATCH: usize = 200;
const RETRIES_AT_ONCE: usize = 16;
const RETRY_INTERVAL: Duration = Duration::from_millis(200);
/// A little longer than Redis makes a batch wait after its first failure.
const PAUSE_AFTER_SETBACK: Duration = Duration::from_millis(250);
/// While writes wait out a failure or another node's hold.
const PAUSE_WHILE_UNFINISHED: Duration = Duration::from_secs(1);

/// What one batch did, in records.
struct Flushed {
    visited: u64,
    unwritten: u64,
    /// Of that state in the whole shard, beforehand.
    total: u64,
}

/// Takes one cache's records from Redis, has them sent, and reports back.
pub struct Flusher {
    pub sender: Sender,
    tiers: Arc<Tiers>,
    committer: Arc<Committer>,
    /// Some writes are due sooner than the next flush.
    setback: Notify,
    retry: Notify,
}

impl Flusher {
    pub fn new(sender: Sender, tiers: Arc<Tiers>, committer: Arc<Committer>) -> Self {
        Self { sender, tiers, committer, setback: Notify::new(), retry: Notify::new() }
    }

    /// Never ends while the cache writes behind. Otherwise it only flushes what is left from when it did.
    /// It begins with a flush, unless Redis `is_clear` of writes.
    pub async fn keep_flushing(self: &Arc<Self>, mut is_clear: bool) {
        let interval = self.tiers.rules.settings.flush_interval;
        loop {
            let is_finished =
                std::mem::take(&mut is_clear) || self.flush(WriteState::Due).await == Ok(0);
            let backlog = async {
                match &self.tiers.outbox {
                    Some(outbox) => outbox.backlog.notified().await,
                    None => std::future::pending().await,
                }
            };
            if is_finished && self.tiers.outbox.is_none() {
                return;
            }
            tokio::select! {
                () = sleep(if is_finished { interval } else { interval.min(PAUSE_WHILE_UNFINISHED) }) => {}
                () = async { self.setback.notified().await; sleep(PAUSE_AFTER_SETBACK).await } => {}
                () = backlog => {}
            }
        }
    }

    /// Apart from the batches, so that a row which hangs holds none of them up.
    pub async fn keep_retrying(self: &Arc<Self>) {
        loop {
            self.retry.notified().await;
            while self.flush(WriteState::Retry).await != Ok(0) {
                sleep(RETRY_INTERVAL).await;
            }
        }
    }

    pub fn flush_soon(&self) {
        self.setback.notify_one();
    }

    pub fn retry_now(&self) {
        self.retry.notify_one();
    }

    /// Flushes what is due now. Returns how many records it left or failed to write: zero needs no retry.
    pub async fn flush(self: &Arc<Self>, state: WriteState) -> Result<u64, Unavailable> {
        let flush_shard = async |(shard, lanes): (usize, Result<Lanes, Unavailable>)| {
            let lanes = lanes?;
            if state == WriteState::Due && lanes.size_of(WriteState::Retry) > 0 {
                self.retry_now();
            }
            // Later writes wait for the next flush, and are merged meanwhile.
            let (mut budget, mut left) = (lanes.size_of(state), 0);
            while budget > 0 {
                let Flushed { visited, unwritten, total } = self.flush_batch(shard, state).await?;
                if visited == 0 {
                    return Ok(left.max(total));
                }
                (budget, left) = (budget.saturating_sub(visited), left + unwritten);
            }
            Ok(left)
        };
        // A shard that is out of reach stops no other.
        let lanes = self.sender.table.outbox.lanes().await;
        join_all(Vec::from_iter(lanes.into_iter().enumerate().map(flush_shard)))
            .await
            .into_iter()
            .sum()
    }

    async fn flush_batch(
        self: &Arc<Self>,
        shard: usize,
        state: WriteState,
    ) -> Result<Flushed, Unavailable> {
        let flusher = self.clone();
        let flushing = async move {
            let (most, together) =
                if state == WriteState::Due { (BATCH, BATCH) } else { (RETRIES_AT_ONCE, 1) };
            let (Taken { records, visited, total }, start_by) =
                flusher.hold(shard, state, most).await?;
            let sends = Vec::from_iter(
                records
                    .chunks(together)
                    .map(|some| flusher.sender.send(some, Repeats::Skip, start_by)),
            );
            let reports = Vec::from_iter(join_all(sends).await.into_iter().flatten());
            let written =
                reports.iter().filter(|report| matches!(report, Report::Written { .. })).count();
            let unwritten = (records.len() - written) as u64;

            let reported = flusher.report(records, reports).await;
            // Whoever asked for this flush, a failure is tried again at its own pace.
            if state == WriteState::Due && (unwritten > 0 || reported.is_err()) {
                flusher.flush_soon();
            }
            reported.map(|()| Flushed { visited, unwritten, total })
        };
        self.to_the_end(flushing).await
    }

    /// A write that has been sent must be reported, whatever a reload cuts short.
    pub async fn to_the_end<T: Send + 'static>(
        &self,
        holding: impl Future<Output = Result<T, Unavailable>> + Send + 'static,
    ) -> Result<T, Unavailable> {
        let ended = self.tiers.rules.context.finish(holding).await;
        ended.map_err(|stopped| Unavailable::new(stopped.to_string()))?
    }

    /// Also returns the time by which their writes must have begun.
    /// The hold lasts for a read and a write at the origin, and then some.
    pub async fn hold(
        &self,
        shard: usize,
        state: WriteState,
        count: usize,
    ) -> Result<(Taken, Instant), Unavailable> {
        let table = &self.sender.table;
        let _turn = table.outbox.turn_to_take(shard).await;
        let (patience, asked) = (self.tiers.rules.settings.load_timeout, Instant::now());
        let slack = table.redis.spec.claim_lifetime;
        let taken = table.outbox.take(shard, state, count, patience * 2 + slack).await?;
        Ok((taken, asked + patience + slack / 2))
    }

    /// Ends a hold.
    pub async fn report(
        &self,
        records: Vec<ClaimedWrite>,
        reports: Vec<Report>,
    ) -> Result<(), Unavailable> {
        let mut reports = Vec::from_iter(records.into_iter().zip(reports));
        // Before the report, so that a crash in between repeats both.
        self.outdate_others(&reports).await;
        let evicted = Vec::from_iter(
            reports
                .iter()
                .filter(|(_, report)| report.evicts())
                .map(|(claimed, _)| claimed.place.key.clone()),
        );
        for key in &evicted {
            self.tiers.journal.note_own(&Selection::Entry(key.clone()), None);
            // Or Redis's notice of the removal would have each one fetched, to compare it.
            self.tiers.memory.remove_unless(key, |_| false);
        }
        let needs_retry = reports.iter().any(|(_, report)| {
            matches!(
                report,
                Report::InBadBatch
                    | Report::Failed(_)
                    | Report::Uncertain(_)
                    | Report::Refused { .. }
            )
        });

        let (table, rules) = (self.sender.table.clone(), &self.tiers.rules);
        let (ordering, check_after) =
            (self.sender.versions.ordering(), rules.settings.reconcile_interval);
        let outcome = table.outbox.report(&mut reports, ordering, check_after).await;
        // A read may have copied it again. The log tells of that too, but whoever asked for the flush may read at once.
        for key in &evicted {
            self.tiers.memory.remove_unless(key, |_| false);
        }
        if needs_retry {
            self.retry_now();
        }
        if outcome.is_err() {
            // Redis may have lost the hold, and then only this tells it that a write may have landed late.
            rules.context.spawn(async move {
                while table.outbox.report(&mut reports, ordering, check_after).await.is_err() {
                    sleep(RETRY_INTERVAL).await;
                }
            });
        }
        outcome
    }

    /// Clears the dependents, and the entries that were loaded with no sight of these records.
    async fn outdate_others(&self, reports: &[(ClaimedWrite, Report)]) {
        let landed = Vec::from_iter(reports.iter().filter(|(_, report)| report.may_have_landed()));
        let unseen =
            Vec::from_iter(landed.iter().filter_map(|(ClaimedWrite { place, record, .. }, _)| {
                let key = self.sender.key_of(&record.parts).ok()?;
                (self.tiers.outbox.is_none() || self.sender.table.outbox.place_of(&key) != *place)
                    .then_some(key)
            }));
        if !landed.is_empty() {
            self.outdate(unseen).await;
        }
    }

    /// Rows have changed at the origin. What Redis cannot do now is replayed once it is back.
    pub async fn outdate(&self, keys: Vec<Key>) {
        let steps = keys.into_iter().map(|key| Step::drop_entry(&self.tiers, key));
        let steps = steps.chain([Step::InvalidateDependents(self.tiers.clone())]).collect();
        _ = self.committer.commit(steps, Dependents::Clear).await;
    }
}
