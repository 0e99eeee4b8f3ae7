//! The writes behind that a load takes in place of the origin's rows.

use bytes::Bytes;

use super::permit::FillPermit;
use crate::engine::tiers::{Subject, UnflushedKey};
use crate::model::{Key, LoadError, Merged, Repeats, Unavailable};
use crate::origin::{Flush, KnownVersions, version_key};
use crate::redis::Ordering;

/// The last write of each of the subject's keys that the origin lacks. None deletes. Ask before asking the origin.
pub async fn unflushed<S: Subject>(
    permit: &FillPermit<S>,
) -> Result<Vec<(Key, Option<Bytes>)>, LoadError> {
    let Some(outbox) = &permit.tiers().outbox else { return Ok(Vec::new()) };
    let patience = permit.tiers().rules.settings.load_timeout;
    let found = outbox.unflushed(permit.load.key(), patience).await?;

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
