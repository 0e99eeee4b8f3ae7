//! This node's own copies of the writes that it has acknowledged, in case Redis loses them.
//!
//! A copy is kept for `redis.history` after its flush too, so that it beats any older one that
//! another node offers.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::engine::cache::Cache;
use crate::model::EntryId;
use crate::redis::{PendingWrite, Place, ReplayEntry, Restored, Table};

const RECONCILIATIONS_OF_A_SUSPECT: u32 = 2;

/// By cache, so that copies outlive a reload, and even the removal of their policy.
#[derive(Default)]
pub struct ReplayBuffer {
    copies: Mutex<HashMap<String, HashMap<Place, ReplayEntry>>>,
    /// Counts the times that Redis may have lost something.
    losses: watch::Sender<u64>,
}

impl ReplayBuffer {
    pub fn keep(&self, cache: &str, place: Place, version: u64, id: EntryId, owed: PendingWrite) {
        let mut all = self.copies.lock();
        let copies = match all.get_mut(cache) {
            Some(copies) => copies,
            None => all.entry(cache.to_owned()).or_default(),
        };
        match copies.entry(place) {
            Entry::Occupied(kept) if kept.get().version >= version => {}
            entry => _ = entry.insert_entry(ReplayEntry::new(version, id, owed)),
        }
    }

    /// The operator has dropped the write.
    pub fn discard(&self, cache: &str, place: &Place) {
        if let Some(copies) = self.copies.lock().get_mut(cache) {
            copies.remove(place);
        }
    }

    /// A later write may have replaced the version that was offered.
    fn note_answer(
        &self,
        cache: &str,
        place: &Place,
        version: u64,
        answer: Restored,
        suspicion: Duration,
    ) {
        let mut all = self.copies.lock();
        let Some(copies) = all.get_mut(cache) else { return };
        let Some(copy) = copies.get_mut(place).filter(|copy| copy.version == version) else {
            return;
        };
        match answer {
            Restored::Superseded => _ = copies.remove(place),
            // Redis may lose its suspicion, so the copy stays owed. Not for longer than a suspicion
            // lasts, or repeated losses would have it flushed for ever.
            Restored::Suspect
                if copy.suspected.get_or_insert_with(Instant::now).elapsed() < suspicion =>
            {
                copy.flushed = None
            }
            Restored::Flushed | Restored::Suspect => {
                _ = copy.flushed.get_or_insert_with(Instant::now)
            }
            Restored::Kept => copy.flushed = None,
            Restored::Again => (copy.flushed, copy.was_restored) = (None, true),
        }
    }

    pub fn note_loss(&self) {
        self.losses.send_modify(|losses| *losses += 1);
    }
}

impl Cache {
    pub async fn keep_replaying(self: &Arc<Self>) {
        let Some(table) = self.outbox() else { return };
        let (mut losses, mut has_lost) = (self.node.replay.losses.subscribe(), true);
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
    pub async fn compare_with_redis(self: &Arc<Self>, table: &Table, has_lost: bool) -> bool {
        let mut offers = self.copies_to_offer(table, has_lost);
        let answers = table.restore(&mut offers, self.settings.reconcile_interval).await;
        let suspicion =
            self.settings.reconcile_interval.saturating_mul(RECONCILIATIONS_OF_A_SUSPECT);
        let (mut is_complete, mut restored) = (true, 0);
        for ((place, copy), answer) in offers.iter().zip(answers) {
            is_complete &= answer.is_ok();
            restored += usize::from(answer == Ok(Restored::Again));
            if let Ok(answer) = answer {
                self.node.replay.note_answer(
                    &self.spec.name,
                    place,
                    copy.version,
                    answer,
                    suspicion,
                );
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

    /// The unflushed ones or, after a loss, all. It also drops those that have been kept long enough.
    fn copies_to_offer(&self, table: &Table, has_lost: bool) -> Vec<(Place, ReplayEntry)> {
        let mut all = self.node.replay.copies.lock();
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
    }
}
