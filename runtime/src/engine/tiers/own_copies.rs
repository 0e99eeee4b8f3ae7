//! A node never reads from before a write that it has acknowledged, even if Redis has lost it.
//!
//! Whatever Redis then says of the key may stem from the origin, which lacks the write. So an answer
//! counts only if Redis has lost nothing since it last accounted for this node's copies.

use futures_util::future::try_join_all;

use super::outbox::Outbox;
use crate::model::{Key, Unavailable};
use crate::redis::{Epoch, Record};

/// This node's copies for one key, list or search. Take it before asking Redis.
#[derive(Default)]
pub struct OwnCopies<'a> {
    subject: Option<(&'a Outbox, &'a Key)>,
    /// For each copy its shard, in order, and when Redis last accounted for it.
    epochs: Vec<(usize, Epoch)>,
}

impl<'a> OwnCopies<'a> {
    pub fn of(outbox: Option<&'a Outbox>, key: &'a Key) -> Self {
        let of_outbox = |outbox: &'a Outbox| Self {
            subject: Some((outbox, key)),
            epochs: outbox.epochs_of_copies(key),
        };
        outbox.map(of_outbox).unwrap_or_default()
    }

    /// Whether Redis has had them, or been done with them, all the while since this was taken.
    /// If not, they are put back soon.
    pub async fn were_kept(&self) -> Result<bool, Unavailable> {
        let Some((outbox, _)) = self.subject else { return Ok(true) };
        let were_kept = async |copies: &[(usize, Epoch)]| {
            let now = outbox.table.outbox.epoch(copies[0].0).await?;
            Ok::<_, Unavailable>(copies.iter().all(|(_, epoch)| epoch.lasts_to(now)))
        };
        let by_shard = self.epochs.chunk_by(|one, other| one.0 == other.0);
        let has_lost =
            try_join_all(Vec::from_iter(by_shard.map(were_kept))).await?.contains(&false);
        if has_lost {
            outbox.replay.note_loss();
        }
        Ok(!has_lost)
    }

    /// Takes what Redis has answered since, and gives it back unless it may be older than they are.
    pub async fn vet(&self, record: Option<Record>) -> Option<Record> {
        let record = record?;
        self.were_kept().await.ok()?.then_some(record)
    }

    /// Returns once Redis has accounted for some of them anew.
    pub async fn changed(&self) {
        while let Some((outbox, key)) = self.subject
            && let compared = outbox.replay.compared()
            && outbox.epochs_of_copies(key) == self.epochs
        {
            compared.await;
        }
    }
}
