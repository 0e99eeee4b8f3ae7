//! Comparing this node's copies with Redis, and putting back those that it has lost.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

use super::flusher::Flusher;
use super::sender::Sender;
use crate::engine::stats::Event;
use crate::engine::tiers::ReplayBuffer;
use crate::redis::{CopyVerdict, Offering, Ordering, Place, ReplayEntry, WriteState};

const RECONCILIATIONS_OF_A_SUSPECT: u32 = 2;
/// After an early flush that freed no room, besides twice the time that it took.
const PAUSE_UNDER_PRESSURE: Duration = Duration::from_millis(500);
const COPIES_PER_QUERY: usize = 1000;

/// Looks after one cache's copies in the replay buffer.
pub struct Replayer {
    pub flusher: Arc<Flusher>,
    pub buffer: Arc<ReplayBuffer>,
}

impl Replayer {
    /// Never ends.
    pub async fn keep_comparing(&self) {
        let Sender { rules, table, .. } = &self.flusher.sender;
        let (mut losses, interval, mut has_lost) =
            (self.buffer.losses(), rules.settings.sync_interval, true);
        loop {
            // An error is no sign that a write is missing, nor that it is not.
            has_lost = !self.compare(has_lost).await && has_lost;
            let pause = if has_lost { table.redis.spec.timeout.min(interval) } else { interval };
            has_lost |= timeout(pause, losses.changed()).await.is_ok();
        }
    }

    /// Flushes early whenever the copies are short of room. Never ends.
    pub async fn keep_making_room(&self) {
        let mut pressure = self.buffer.pressure();
        while pressure.changed().await.is_ok() {
            let (before, began) = (self.buffer.unflushed_size(), Instant::now());
            // A writer that this leaves without room raises the pressure again.
            _ = self.flusher.flush(WriteState::Due).await;
            self.compare(false).await;
            if self.buffer.unflushed_size() >= before {
                sleep(PAUSE_UNDER_PRESSURE + began.elapsed() * 2).await;
            }
        }
    }

    /// Returns whether Redis answered for every copy.
    pub async fn compare(&self, has_lost: bool) -> bool {
        let Sender { rules, table, versions, .. } = &self.flusher.sender;
        // Other nodes may be doing all the flushing.
        if versions.ordering() == Ordering::Unordered {
            self.flusher.sender.learn_versions().await;
        }
        let horizon = Instant::now().checked_sub(table.redis.spec.history);
        let copies = self.buffer.to_offer(&rules.spec.name, has_lost, horizon);
        let asked = self.offer(copies, Offering::Ask).await;
        let lost = self.without_flushed(asked.lost).await;
        let sent = self.offer(lost, Offering::Send).await;
        if sent.restored > 0 {
            tracing::warn!(
                cache = rules.spec.name,
                "Redis had lost {} writes, which are restored from memory",
                sent.restored
            );
            self.flusher.outdate(Vec::new()).await;
            if versions.ordering() == Ordering::Versioned {
                self.flusher.flush_soon();
            }
        }
        self.buffer.note_compared();
        let is_answered = asked.is_answered && sent.is_answered;
        if is_answered {
            rules.stats.note(Event::Sync);
        }
        is_answered
    }

    /// Putting back a write that the origin has had would let it be read in place of a later one.
    async fn without_flushed(&self, lost: Vec<(Place, ReplayEntry)>) -> Vec<(Place, ReplayEntry)> {
        let (sender, mut lacked) = (&self.flusher.sender, Vec::new());
        if sender.versions.ordering() == Ordering::Unordered {
            return lost;
        }
        for copies in lost.chunks(COPIES_PER_QUERY) {
            let mut flushed = Vec::new();
            for (copy, has_had) in copies.iter().zip(sender.has_had(copies).await) {
                if has_had { &mut flushed } else { &mut lacked }.push(copy.clone());
            }
            if !flushed.is_empty() {
                // It may have landed after the loss, and after a reader had loaded the row.
                self.flusher
                    .outdate(flushed.iter().map(|(place, _)| place.key.clone()).collect())
                    .await;
            }
            for (place, copy) in flushed {
                self.buffer.forget(&sender.rules.spec.name, place, copy.version);
            }
        }
        lacked
    }

    async fn offer(&self, mut copies: Vec<(Place, ReplayEntry)>, offering: Offering) -> Offered {
        let Sender { rules, table, versions, .. } = &self.flusher.sender;
        let verdicts = table
            .outbox
            .offer_copies(
                &mut copies,
                offering,
                versions.ordering(),
                rules.settings.reconcile_interval,
            )
            .await;
        let suspicion =
            rules.settings.reconcile_interval.saturating_mul(RECONCILIATIONS_OF_A_SUSPECT);
        let mut offered = Offered { lost: Vec::new(), restored: 0, is_answered: true };
        for ((place, copy), verdict) in copies.into_iter().zip(verdicts) {
            match verdict {
                Ok((CopyVerdict::Lost, _)) => offered.lost.push((place, copy)),
                Ok((verdict, epoch)) => {
                    offered.restored += usize::from(matches!(verdict, CopyVerdict::Restored(_)));
                    self.buffer.note_verdict(
                        &rules.spec.name,
                        place,
                        copy.version,
                        (verdict, epoch),
                        suspicion,
                    );
                }
                Err(_) => offered.is_answered = false,
            }
        }
        offered
    }
}

/// What Redis said to some copies.
struct Offered {
    lost: Vec<(Place, ReplayEntry)>,
    restored: usize,
    /// Whether it answered for every one.
    is_answered: bool,
}
