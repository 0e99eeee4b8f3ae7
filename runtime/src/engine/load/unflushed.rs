//! The writes behind that a load takes in place of the origin's rows.

use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use tokio::time::{Instant, timeout_at};

use super::permit::FillPermit;
use crate::engine::tiers::{Outbox, OwnCopies, Subject, UnflushedKey};
use crate::model::{Key, LoadError, Merged, OnOutage, Repeats, Unavailable};
use crate::origin::{Flush, KnownVersions, version_key};
use crate::redis::Ordering;

/// The last write of each of the subject's keys that the origin lacks. None deletes. Ask before asking the origin.
pub async fn unflushed<S: Subject>(
    permit: &FillPermit<S>,
) -> Result<Vec<(Key, Option<Bytes>)>, LoadError> {
    let Some(outbox) = &permit.tiers().outbox else { return Ok(Vec::new()) };
    let patience = permit.tiers().rules.settings.load_timeout;
    let found = match once_put_back(outbox, permit.load.key(), patience).boxed().await {
        // Without Redis, nobody knows how far behind the origin is.
        Err(_) if outbox.table.redis.spec.on_outage == OnOutage::ServeStale => Vec::new(),
        found => found.map_err(LoadError::MasterUnavailable)?,
    };

    // A dump or another node may have brought back a write that is older than a prepared table's row.
    let doubtful = found.iter().filter(|found| found.predates_loss);
    let rows = Vec::from_iter(doubtful.map(|found| (found.key.clone(), Vec::new())));
    let mut known = KnownVersions::new();
    if !rows.is_empty()
        && outbox.versions.ordering() == Ordering::Versioned
        && let Some(table) =
            permit.ends.origin.as_ref().and_then(|origin| origin.writer()?.versioned())
    {
        let (cache, flush) =
            (outbox.table.outbox.cache_name(), Flush { rows, repeats: Repeats::Repair });
        known = permit.in_time(async { Ok(table.versions(cache, &flush).await?) }).await?;
    }

    let mut writes = Vec::new();
    for UnflushedKey { key, record, .. } in found {
        let row = known.get_mut(&version_key(&key));
        let merged = row.map(|row| row.advance(&record.writes(), Repeats::Repair));
        match merged.filter(|merged| merged.is_superseded) {
            None => writes.push((key, record.last.bytes)),
            Some(Merged { row: Some(rest), .. }) => writes.push((key, Some(rest))),
            Some(Merged { deletion: None, .. }) => {}
            // Only the table can say what is left of the row.
            Some(_) => {
                outbox.backlog.notify_one();
                let why = Unavailable::new("it had lost a deletion, which has yet to be flushed");
                return Err(LoadError::MasterUnavailable(why));
            }
        }
    }
    Ok(writes)
}

/// What Redis has of them. If it has lost one of this node's, this waits so long for that to be put back.
async fn once_put_back(
    outbox: &Outbox,
    subject: &Key,
    patience: Duration,
) -> Result<Vec<UnflushedKey>, Unavailable> {
    let give_up = Instant::now() + patience;
    loop {
        let own = OwnCopies::of(Some(outbox), subject);
        let writes = outbox.unflushed(subject).await?;
        if own.were_kept().await? {
            return Ok(writes);
        }
        timeout_at(give_up, own.changed()).await.map_err(|_| {
            Unavailable::new("it has lost writes, which this node has yet to put back")
        })?;
    }
}
