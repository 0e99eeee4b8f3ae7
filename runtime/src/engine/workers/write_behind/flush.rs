//! Flushing: in batches while all goes well, and a row at a time once a batch has failed.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use tokio::time::{Instant, sleep, timeout};

use super::Flusher;
use super::columns::changes_of;
use crate::engine::commit::{Dependents, Step};
use crate::engine::stats::Event;
use crate::model::{Error, Key, SHARDS, Unavailable, given_json};
use crate::origin::{Fault, OriginError, write_in_time};
use crate::redis::{ClaimedWrite, Report, Table, WriteState};

const BATCH: usize = 200;
const RETRIES_AT_ONCE: usize = 16;
const RETRY_INTERVAL: Duration = Duration::from_millis(200);

/// Records that this node holds, and the time by which it must have begun to write them.
pub struct Hold {
    pub records: Vec<ClaimedWrite>,
    pub start_by: Instant,
    /// In the whole lane of the shard.
    pub total: u64,
}

/// What one batch did, in records.
struct Flushed {
    taken: u64,
    unwritten: u64,
    /// In the whole lane of the shard, beforehand.
    total: u64,
}

impl Flusher {
    pub async fn keep_flushing(self: &Arc<Self>) {
        loop {
            let left = self.flush_lane(WriteState::Due).await;
            self.retry.notify_one();
            if left == Ok(0) && !self.rules.writes_behind() {
                return;
            }
            // Writes that wait out a failure are due sooner than the next flush.
            let pause = if left == Ok(0) {
                self.rules.settings.flush_interval
            } else {
                self.rules.settings.flush_interval.min(Duration::from_secs(1))
            };
            match &self.tiers.outbox {
                Some(outbox) => _ = timeout(pause, outbox.backlog.notified()).await,
                None => sleep(pause).await,
            }
        }
    }

    /// Apart from the batches, so that a row which hangs holds none of them up.
    pub async fn keep_retrying(self: &Arc<Self>) {
        loop {
            self.retry.notified().await;
            while self.flush_lane(WriteState::Retry).await != Ok(0) {
                tokio::time::sleep(RETRY_INTERVAL).await;
            }
        }
    }

    /// Flushes what is due now. Returns how many records it left or failed to write: zero needs no retry.
    pub async fn flush_lane(self: &Arc<Self>, lane: WriteState) -> Result<u64, Unavailable> {
        let Some(table) = &self.tiers.table else { return Ok(0) };
        let flush_shard = async |shard| {
            // Later writes wait for the next flush, and are merged meanwhile.
            let (mut budget, mut left) = (table.count_in(shard, lane).await?, 0);
            while budget > 0 {
                let Flushed { taken, unwritten, total } =
                    self.flush_batch(table, shard, lane).await?;
                if taken == 0 {
                    return Ok(total);
                }
                (budget, left) = (budget.saturating_sub(taken), unwritten);
            }
            Ok(left)
        };
        Ok(try_join_all((0..SHARDS).map(flush_shard)).await?.into_iter().sum())
    }

    async fn flush_batch(
        self: &Arc<Self>,
        table: &Arc<Table>,
        shard: usize,
        lane: WriteState,
    ) -> Result<Flushed, Unavailable> {
        let (cache, table) = (self.clone(), table.clone());
        let flushing = async move {
            let most = if lane == WriteState::Due { BATCH } else { RETRIES_AT_ONCE };
            let Hold { records, start_by, total } = cache.hold(&table, shard, lane, most).await?;
            let writes = records.chunks(if lane == WriteState::Due { BATCH } else { 1 });
            let reports = join_all(writes.map(|some| cache.write_out(some, start_by))).await;
            let reports = Vec::from_iter(reports.into_iter().flatten());
            let unwritten = reports.iter().filter(|report| !matches!(report, Report::Written(_)));
            let (taken, unwritten) = (records.len() as u64, unwritten.count() as u64);
            cache.report(&table, records, reports).await?;
            Ok(Flushed { taken, unwritten, total })
        };
        // A write that has been sent must be reported, whatever a reload or another shard's failure cuts short.
        self.rules
            .context
            .finish(flushing)
            .await
            .map_err(|stopped| Unavailable::new(stopped.to_string()))?
    }

    /// The hold lasts for a read and a write at the origin, and then some.
    pub async fn hold(
        &self,
        table: &Table,
        shard: usize,
        lane: WriteState,
        count: usize,
    ) -> Result<Hold, Unavailable> {
        let _turn = table.turn_to_take(shard).await;
        let (patience, asked) = (self.rules.settings.load_timeout, Instant::now());
        let slack = table.redis.spec.claim_lifetime;
        let (records, total) = table.take(shard, lane, count, patience * 2 + slack).await?;
        Ok(Hold { records, start_by: asked + patience + slack / 2, total })
    }

    pub async fn report(
        self: &Arc<Self>,
        table: &Arc<Table>,
        records: Vec<ClaimedWrite>,
        reports: Vec<Report>,
    ) -> Result<(), Unavailable> {
        let written = records.iter().zip(&reports).filter(|(_, report)| {
            matches!(report, Report::Written(_) | Report::Uncertain(_) | Report::InBadBatch)
        });
        let written: Vec<_> = written.map(|(record, _)| record).collect();
        // Before the report, so that a crash in between repeats both.
        if !written.is_empty() {
            let is_unseen = |record: &ClaimedWrite, key: &Key| {
                !self.rules.writes_behind() || table.place_of(key) != record.place
            };
            let unseen = written
                .iter()
                .filter_map(|record| self.key_of(record).ok().filter(|key| is_unseen(record, key)));
            _ = self
                .committer
                .commit(
                    unseen.map(|key| Step::drop_entry(&self.tiers, key)).collect(),
                    Dependents::Keep,
                )
                .await;
            self.committer.clear_dependents(&self.tiers).await;
        }
        let (table, check_after) = (table.clone(), self.rules.settings.reconcile_interval);
        let mut reports = Vec::from_iter(records.into_iter().zip(reports));
        let outcome = table.report(&mut reports, check_after).await;
        if outcome.is_err() {
            // Redis may have lost the hold, and then only this tells it that a write may have landed late.
            self.rules.context.spawn(async move {
                while table.report(&mut reports, check_after).await.is_err() {
                    tokio::time::sleep(RETRY_INTERVAL).await;
                }
            });
        }
        outcome
    }

    /// One write to the origin. Returns a report for each record.
    pub async fn write_out(
        self: &Arc<Self>,
        records: &[ClaimedWrite],
        start_by: Instant,
    ) -> Vec<Report> {
        if Instant::now() > start_by {
            return records.iter().map(|_| Report::Untried).collect();
        }
        let error = match self.send_to_origin(records).await {
            Ok(rows) => {
                return rows
                    .iter()
                    .map(|row| Report::Written(digest(row.as_ref())))
                    .inspect(|_| self.rules.stats.note(Event::Flush))
                    .collect();
            }
            Err(error) => error,
        };
        self.rules.stats.note_fault(
            Event::FlushFailure,
            &format_args!("a flush failed, and is tried again: {error}"),
        );
        let report = |_| match error.fault {
            Fault::Failed | Fault::Misconfigured => Report::Failed(error.to_string()),
            Fault::Uncertain => Report::Uncertain(error.to_string()),
            Fault::Invalid | Fault::Rejected if records.len() > 1 => Report::InBadBatch,
            Fault::Invalid | Fault::Rejected => Report::Refused(error.to_string()),
        };
        records.iter().map(report).collect()
    }

    /// Returns what the origin stored for each record.
    async fn send_to_origin(
        self: &Arc<Self>,
        records: &[ClaimedWrite],
    ) -> Result<Vec<Option<Bytes>>, OriginError> {
        let (mut changes, mut lasts) = (Vec::new(), Vec::new());
        for record in records {
            let key = self.key_of(record)?;
            changes.extend(changes_of(record).map(|bytes| (key.clone(), bytes)));
            lasts.push(changes.len() - 1);
        }
        let rows =
            write_in_time(self.origin.as_deref(), self.rules.settings.load_timeout, |writer| {
                writer.write(&changes)
            })
            .await?;
        let (mut stored, mut fragments) = (Vec::new(), Vec::new());
        for (record, last) in records.iter().zip(lasts) {
            let row = rows.get(last).cloned().flatten();
            if self.is_fragment(record.owed.bytes.as_ref(), row.as_ref()) {
                fragments.push(Step::drop_entry(&self.tiers, changes[last].0.clone()));
            }
            stored.push(row);
        }
        // Their next read loads the whole row.
        _ = self.committer.commit(fragments, Dependents::Keep).await;
        Ok(stored)
    }

    /// The record may be from another layout.
    pub fn key_of(&self, record: &ClaimedWrite) -> Result<Key, OriginError> {
        let parts = serde_json::from_str(&record.owed.parts)
            .map_err(|_| Error::BadRequest("its record cannot be read".to_owned()));
        let key = parts.and_then(|parts| {
            Ok(Key::encode(&self.rules.spec.bind_key(given_json(&parts), self.rules.limits())?))
        });
        key.map_err(|error| Fault::Invalid.because(error.to_string()))
    }
}

pub fn digest(row: Option<&Bytes>) -> String {
    row.map_or_else(
        || "absent".to_owned(),
        |bytes| format!("{:x}", xxhash_rust::xxh3::xxh3_64(bytes)),
    )
}
