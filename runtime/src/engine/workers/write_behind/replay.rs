//! This node's own copies of the writes that it has acknowledged, in case Redis loses them.
//!
//! A copy is kept for `redis.history` after its flush too, so that it beats any older one that
//! another node offers.

use std::sync::Arc;

use tokio::time::timeout;

use super::Flusher;
use crate::redis::{Place, ReplayEntry, Restored, Table};

const RECONCILIATIONS_OF_A_SUSPECT: u32 = 2;

impl Flusher {
    pub async fn keep_replaying(self: &Arc<Self>) {
        let Some(table) = self.outbox() else { return };
        let (mut losses, mut has_lost) = (self.replay.losses.subscribe(), true);
        loop {
            // An error is no sign that a write is missing, nor that it is not.
            has_lost = !self.compare_with_redis(table, has_lost).await && has_lost;
            let pause = if has_lost {
                table.redis.spec.timeout.min(self.rules.settings.sync_interval)
            } else {
                self.rules.settings.sync_interval
            };
            has_lost |= timeout(pause, losses.changed()).await.is_ok();
        }
    }

    /// Returns whether Redis answered for every copy.
    pub async fn compare_with_redis(self: &Arc<Self>, table: &Table, has_lost: bool) -> bool {
        let mut offers = self.copies_to_offer(table, has_lost);
        let answers = table.restore(&mut offers, self.rules.settings.reconcile_interval).await;
        let suspicion =
            self.rules.settings.reconcile_interval.saturating_mul(RECONCILIATIONS_OF_A_SUSPECT);
        let (mut is_complete, mut restored) = (true, 0);
        for ((place, copy), answer) in offers.iter().zip(answers) {
            is_complete &= answer.is_ok();
            restored += usize::from(answer == Ok(Restored::Again));
            if let Ok(answer) = answer {
                self.replay.note_answer(
                    &self.rules.spec.name,
                    place,
                    copy.version,
                    answer,
                    suspicion,
                );
            }
        }
        if restored > 0 {
            tracing::warn!(
                cache = self.rules.spec.name,
                "Redis had lost {restored} writes, which are restored from memory"
            );
            self.committer.clear_dependents(&self.tiers).await;
        }
        is_complete
    }

    /// The unflushed ones or, after a loss, all. It also drops those that have been kept long enough.
    fn copies_to_offer(&self, table: &Table, has_lost: bool) -> Vec<(Place, ReplayEntry)> {
        let mut all = self.replay.copies.lock();
        let copies = all.entry(self.rules.spec.name.clone()).or_default();
        let has_room = copies.len() < self.rules.limits().max_unflushed_writes.saturating_mul(2);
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
