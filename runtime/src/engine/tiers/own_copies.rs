//! A node never reads from before a write that it has acknowledged, even if Redis has lost it.
//!
//! Whatever Redis then says of the key may stem from the origin, which lacks the write. So an answer
//! counts only if Redis has lost nothing since it last accounted for this node's copies.

use futures_util::future::try_join_all;

use super::outbox::Outbox;
use crate::model::{Key, Unavailable};
use crate::redis::{Epoch, Place, Record};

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
            epochs: epochs_of_copies(outbox, key),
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
            && epochs_of_copies(outbox, key) == self.epochs
        {
            compared.await;
        }
    }
}

/// Of this node's copies for a key, or for the partition of a list or a search, each with its shard.
fn epochs_of_copies(outbox: &Outbox, subject: &Key) -> Vec<(usize, Epoch)> {
    let Outbox { spec, table, replay, .. } = outbox;
    let in_shard = |shard, key: Key, wanted: &dyn Fn(&Key) -> bool| {
        let epochs = replay.epochs_from(&spec.name, &Place { shard, key }, |place| {
            place.shard == shard && wanted(&place.key)
        });
        epochs.into_iter().map(move |epoch| (shard, epoch))
    };
    if !subject.is_auxiliary() {
        let Place { shard, key } = table.outbox.place_of(subject);
        return in_shard(shard, key, &|key| key == subject).collect();
    }
    let prefix = subject.partition_text(spec);
    let beside = |shard| {
        in_shard(shard, Key::from_encoded(&prefix), &|key| key.as_str().starts_with(&prefix))
    };
    table.shards_beside(subject).flat_map(beside).collect()
}
