//! This node's own copies of the writes that it has acknowledged, in case Redis loses them.
//!
//! A copy is kept for `redis.history` after its flush too, so that it beats any older one that
//! another node offers.

use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::engine::Cache;
use crate::model::EntryId;
use crate::redis::{Owed, Place, Restored, Table};

const MAX_CONCURRENT_OFFERS: usize = 128;

/// By cache, so that copies outlive a reload, and even the removal of their policy.
#[derive(Default)]
pub struct Custody {
    copies: Mutex<HashMap<String, HashMap<Place, Copy>>>,
    /// Counts the times that Redis may have lost something.
    losses: watch::Sender<u64>,
}

#[derive(Clone)]
struct Copy {
    version: u64,
    id: EntryId,
    owed: Owed,
    flushed: Option<Instant>,
}

impl Custody {
    pub fn keep(&self, cache: &str, place: Place, version: u64, id: EntryId, owed: Owed) {
        let mut all = self.copies.lock();
        let copies = all.entry(cache.to_owned()).or_default();
        if copies.get(&place).is_none_or(|copy| copy.version < version) {
            copies.insert(place, Copy { version, id, owed, flushed: None });
        }
    }

    /// The operator has dropped the write.
    pub fn discard(&self, cache: &str, place: &Place) {
        self.copies.lock().get_mut(cache).map(|copies| copies.remove(place));
    }

    pub fn note_loss(&self) {
        self.losses.send_modify(|losses| *losses += 1);
    }
}

impl Cache {
    pub(super) async fn keep_custody(self: &Arc<Self>) {
        let Some(table) = self.ledger() else { return };
        let (mut losses, mut has_lost) = (self.node.custody.losses.subscribe(), true);
        loop {
            // An error is no sign that a write is missing, nor that it is not.
            has_lost = !self.compare_with_redis(table, has_lost).await && has_lost;
            let pause = if has_lost {
                table.redis.spec.timeout.min(self.settings.sync_interval)
            } else {
                self.settings.sync_interval
            };
            has_lost |= timeout(pause, losses.changed()).await.is_ok();
        }
    }

    /// Returns whether Redis answered for every copy.
    pub(super) async fn compare_with_redis(
        self: &Arc<Self>,
        table: &Table,
        has_lost: bool,
    ) -> bool {
        let custody = &self.node.custody;
        let offers: Vec<_> = {
            let mut all = custody.copies.lock();
            let copies = all.entry(self.spec.name.clone()).or_default();
            let has_room = copies.len() < self.limits().max_unflushed_writes.saturating_mul(2);
            copies.retain(|_, copy| {
                copy.flushed
                    .is_none_or(|flushed| has_room && flushed.elapsed() < table.redis.spec.history)
            });
            copies
                .iter()
                .filter(|(_, copy)| has_lost || copy.flushed.is_none())
                .map(|(place, copy)| (place.clone(), copy.clone()))
                .collect()
        };
        let offer = async |(place, copy): (Place, Copy)| {
            let check_after = self.settings.reconcile_interval;
            (
                table
                    .restore(
                        &place,
                        (copy.version, copy.id),
                        &copy.owed,
                        copy.flushed.is_some(),
                        check_after,
                    )
                    .await,
                place,
                copy.version,
            )
        };
        let mut answers = stream::iter(offers).map(offer).buffer_unordered(MAX_CONCURRENT_OFFERS);
        let (mut is_complete, mut restored) = (true, 0);
        while let Some((answer, place, version)) = answers.next().await {
            is_complete &= answer.is_ok();
            restored += usize::from(answer == Ok(Restored::Again));
            let mut all = custody.copies.lock();
            let Some(copies) = all.get_mut(&self.spec.name) else { continue };
            match (answer, copies.get_mut(&place).filter(|copy| copy.version == version)) {
                (Ok(Restored::Superseded), Some(_)) => _ = copies.remove(&place),
                (Ok(Restored::Flushed), Some(copy)) => {
                    _ = copy.flushed.get_or_insert_with(Instant::now)
                }
                (Ok(Restored::Kept | Restored::Again), Some(copy)) => copy.flushed = None,
                _ => {}
            }
        }
        if restored > 0 {
            tracing::warn!(
                cache = self.spec.name,
                "Redis had lost {restored} writes, which are restored from memory"
            );
            self.clear_dependents().await;
        }
        is_complete
    }
}
