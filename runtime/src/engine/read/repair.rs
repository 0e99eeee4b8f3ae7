//! Keeping a preloaded table whole.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::preload::{PAUSE_AFTER_FAILURE, Preloader};
use super::reader::Reader;
use crate::engine::context::blocking;
use crate::engine::tiers::{Found, Tiers};
use crate::memory::EntryView;
use crate::model::{Directives, Error};

const PAUSE_BETWEEN_LOOKS: Duration = Duration::from_millis(20);
/// Rows that keep going missing, as when memory is short, are loaded a tenth of the time at most.
const PAUSE_PER_REPAIR: u32 = 10;

/// Never ends, unless there is nothing to preload at start.
pub async fn keep_whole(preloader: &Preloader, tiers: &Arc<Tiers>, reader: &Reader) {
    let Some(list) = preloader.only_list() else { return };
    let mut repaired_at = 0;
    loop {
        let began = Instant::now();
        match tiers.preloaded(&list, tiers.rules.now()) {
            // With nothing new, the holes that are left are rows that cannot be stored.
            Some(_) if tiers.memory.last_disturbance() < repaired_at => {}
            Some(mark) => {
                let stamp = tiers.memory.stamp();
                match repair(tiers, reader, mark).await {
                    Ok(()) => repaired_at = stamp,
                    Err(_) => sleep(PAUSE_AFTER_FAILURE).await,
                }
                sleep(began.elapsed() * PAUSE_PER_REPAIR).await;
            }
            None => {
                if let Some(pending) = preloader.begin(&list) {
                    preloader.preload(pending).await;
                    repaired_at = 0;
                }
            }
        }
        sleep(PAUSE_BETWEEN_LOOKS).await;
    }
}

/// Loads the rows that have changed or gone missing.
async fn repair(tiers: &Arc<Tiers>, reader: &Reader, mark: Found) -> Result<(), Error> {
    let (audited, now) = (tiers.clone(), tiers.rules.now());
    let holes = blocking(move || {
        let rules = &audited.rules;
        let is_current = |entry: &EntryView| {
            rules.is_live(&entry.life(), now)
                && (entry.value().is_none() || entry.index_version() == rules.index_version)
        };
        audited.memory.audit(&mark.cached, is_current)
    });
    for keys in holes.await.chunks(tiers.rules.limits().max_batch_keys) {
        let answers = reader.read_many(keys, Directives::default()).await?;
        answers.into_iter().try_for_each(|answer| answer.map(drop))?;
    }
    Ok(())
}
