//! Checks flushed writes against the origin. While a write is still cached, Redis wins.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::Flusher;
use super::flush::digest;
use crate::engine::stats::Event;
use crate::model::{SHARDS, Unavailable};
use crate::redis::{ClaimedWrite, Report, Table, WriteState};

/// Each record has a time of its own, so the lane is looked at more often than the interval.
const LOOKS_PER_INTERVAL: u32 = 5;
const LONGEST_PAUSE: Duration = Duration::from_secs(15);

impl Flusher {
    pub async fn keep_reconciling(self: &Arc<Self>) {
        let Some(table) = &self.tiers.table else { return };
        // Each reload begins this anew, and frequent ones must not put the first look off for ever.
        if self.rules.writes_behind() {
            _ = self.reconcile(table).await;
        }
        loop {
            sleep((self.rules.settings.reconcile_interval / LOOKS_PER_INTERVAL).min(LONGEST_PAUSE))
                .await;
            if self.reconcile(table).await == Ok(0) && !self.rules.writes_behind() {
                return;
            }
        }
    }

    /// One batch at a time, repairs included. Returns how many records are left.
    async fn reconcile(self: &Arc<Self>, table: &Arc<Table>) -> Result<u64, Unavailable> {
        let mut left = 0;
        for shard in 0..SHARDS {
            let mut checked = 0;
            left += loop {
                let hold = self
                    .hold(table, shard, WriteState::Settled, self.rules.settings.reconcile_batch)
                    .await?;
                let reports = join_all(
                    hold.records
                        .iter()
                        .map(|record| self.check_against_origin(record, hold.start_by)),
                )
                .await;
                let count = hold.records.len() as u64;
                self.report(table, hold.records, reports).await?;
                checked += count;
                if count == 0 || checked >= hold.total {
                    break hold.total;
                }
            };
        }
        Ok(left)
    }

    async fn check_against_origin(
        self: &Arc<Self>,
        record: &ClaimedWrite,
        start_by: Instant,
    ) -> Report {
        let (Some(origin), Ok(key), true) =
            (&self.origin, self.key_of(record), record.is_master && self.rules.writes_behind())
        else {
            return Report::Unneeded;
        };
        if !record.note.is_empty() {
            match timeout(self.rules.settings.load_timeout, origin.read(&key)).await {
                Ok(Ok(row)) if digest(row.as_ref()) == record.note => {
                    return Report::Checked(record.note.clone());
                }
                Ok(Ok(_)) => self.rules.stats.note_fault(
                    Event::Repair,
                    &"the origin differs from a write that is still cached, and is repaired",
                ),
                _ => return Report::Untried,
            }
        }
        let mut reports = self.write_out(std::slice::from_ref(record), start_by).await;
        reports.pop().unwrap_or(Report::Untried)
    }
}
