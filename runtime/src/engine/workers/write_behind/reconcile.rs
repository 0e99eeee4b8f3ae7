//! Checks flushed writes against the origin. While a write is still cached, Redis wins.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::flusher::Flusher;
use super::sender::{Sender, digest};
use crate::engine::stats::Event;
use crate::model::{Repeats, Unavailable};
use crate::redis::{ClaimedWrite, Lanes, Report, Taken, Unflushed, WriteState};

/// Each record has a time of its own, so they are looked at more often than the interval.
const LOOKS_PER_INTERVAL: u32 = 5;
const LONGEST_PAUSE: Duration = Duration::from_secs(15);

/// Never ends while the cache writes behind, or has records left from when it did.
pub async fn keep_reconciling(flusher: &Arc<Flusher>) {
    let rules = &flusher.sender.rules;
    // Each reload begins this anew, and frequent ones must not put the first look off for ever.
    if rules.writes_behind() {
        _ = reconcile(flusher).await;
    }
    loop {
        sleep((rules.settings.reconcile_interval / LOOKS_PER_INTERVAL).min(LONGEST_PAUSE)).await;
        if reconcile(flusher).await == Ok(0) && !rules.writes_behind() {
            return;
        }
    }
}

/// One batch at a time, repairs included. Returns how many records there were.
async fn reconcile(flusher: &Arc<Flusher>) -> Result<u64, Unavailable> {
    let mut counts = Vec::new();
    for (shard, lanes) in flusher.sender.table.outbox.lanes().await.into_iter().enumerate() {
        counts.push(reconcile_shard(flusher, shard, lanes).await);
    }
    counts.into_iter().sum()
}

async fn reconcile_shard(
    flusher: &Arc<Flusher>,
    shard: usize,
    lanes: Result<Lanes, Unavailable>,
) -> Result<u64, Unavailable> {
    let settled = lanes?.size_of(WriteState::Settled);
    let mut budget = settled;
    while budget > 0 {
        let visited = flusher.to_the_end(reconcile_batch(flusher.clone(), shard)).await?;
        budget = if visited == 0 { 0 } else { budget.saturating_sub(visited) };
    }
    Ok(settled)
}

/// Returns how many records it has dealt with.
async fn reconcile_batch(flusher: Arc<Flusher>, shard: usize) -> Result<u64, Unavailable> {
    let sender = &flusher.sender;
    let (Taken { records, visited, .. }, start_by) =
        flusher.hold(shard, WriteState::Settled, sender.rules.settings.reconcile_batch).await?;
    let checks = Vec::from_iter(records.iter().map(|claimed| check(sender, claimed, start_by)));
    let reports = join_all(checks).await;
    flusher.report(records, reports).await.map(|()| visited)
}

async fn check(sender: &Sender, claimed: &ClaimedWrite, start_by: Instant) -> Report {
    let (rules, Unflushed { parts, note, .. }) = (&sender.rules, &claimed.record);
    let (Some(origin), Ok(key), true) =
        (&sender.origin, sender.key_of(parts), rules.writes_behind())
    else {
        return Report::Unneeded;
    };
    if !note.is_empty() {
        match timeout(rules.settings.load_timeout, origin.read(&key)).await {
            Ok(Ok(row)) if digest(row.as_ref()) == *note => return Report::Checked(note.clone()),
            Ok(Ok(_)) => rules.stats.note_fault(
                Event::Repair,
                &"the origin differs from a write that is still cached, and is repaired",
            ),
            _ => return Report::Untried,
        }
    }
    let mut reports = sender.send(std::slice::from_ref(claimed), Repeats::Repair, start_by).await;
    reports.pop().unwrap_or(Report::Untried)
}
