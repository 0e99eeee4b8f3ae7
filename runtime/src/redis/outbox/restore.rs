//! Putting back the acknowledged writes that Redis has lost.

use std::time::Duration;

use futures_util::future::join_all;

use super::{Epoch, Ordering, Outbox, PendingWrite, Place, RawEpoch};
use crate::model::{Columns, EntryId, Unavailable};
use crate::redis::scripts;
use crate::redis::shards::KEYS_PER_SCRIPT;
use crate::redis::table::encode_id;

const SCRIPTS_AT_ONCE: usize = 2;
const MAX_BYTES_PER_SCRIPT: usize = 1 << 20;

/// A node's own copy of a write that it acknowledged.
#[derive(Clone)]
pub struct ReplayEntry {
    pub version: u64,
    pub id: EntryId,
    pub columns: Columns,
    pub write: PendingWrite,
    /// The shard's serial when Redis was last known to have it.
    pub seen_at: u64,
    pub was_flushed: bool,
    /// This node has put it back, and so it may have been flushed after a later write.
    pub was_restored: bool,
}

/// What Redis makes of a copy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CopyVerdict {
    /// Redis had it or a later write, unflushed, at this serial.
    Kept(u64),
    /// Redis does not have it, and wants it.
    Lost,
    /// Redis had lost it, and had it again at this serial.
    Restored(u64),
    /// It is flushed, or the operator has dropped it. The copy is of no more use.
    Done,
    /// It is flushed to an unordered origin, where it may still have to beat an older copy.
    Flushed,
    /// Likewise, and an older write may yet land after it.
    Suspect,
}

/// Whether copies are only asked about, or sent.
#[derive(Clone, Copy, PartialEq)]
pub enum Offering {
    Ask,
    Send,
}

impl ReplayEntry {
    pub fn size(&self) -> usize {
        self.write.parts.len() + self.write.bytes.as_ref().map_or(0, |bytes| bytes.len())
    }
}

impl Outbox {
    /// Sorts the copies, each key's oldest first, and returns a verdict on each, with the epoch for which it holds.
    pub async fn offer_copies(
        &self,
        copies: &mut [(Place, ReplayEntry)],
        offering: Offering,
        ordering: Ordering,
        check_after: Duration,
    ) -> Vec<Result<(CopyVerdict, Epoch), Unavailable>> {
        copies.sort_unstable_by(|(one, first), (other, second)| {
            (one.shard, &one.key, first.version).cmp(&(other.shard, &other.key, second.version))
        });
        let (mut count, mut size) = (0, 0);
        let batches = Vec::from_iter(copies.chunk_by(|(place, copy), (next, _)| {
            (count, size) =
                (count + 1, size + if offering == Offering::Send { copy.size() } else { 0 });
            let has_room = count < KEYS_PER_SCRIPT && size < MAX_BYTES_PER_SCRIPT;
            // One key's copies are restored in one step, so that no flush takes only some.
            let goes_on = place.shard == next.shard && (has_room || place.key == next.key);
            if !goes_on {
                (count, size) = (0, 0);
            }
            goes_on
        }));
        let offer = async |batch: &[(Place, ReplayEntry)]| match self
            .offer(batch, offering, ordering, check_after)
            .await
        {
            Ok(verdicts) => Vec::from_iter(verdicts.into_iter().map(Ok)),
            Err(why) => vec![Err(why); batch.len()],
        };
        let mut verdicts = Vec::new();
        for batches in batches.chunks(SCRIPTS_AT_ONCE) {
            let offers = Vec::from_iter(batches.iter().map(|batch| offer(batch)));
            verdicts.extend(join_all(offers).await.into_iter().flatten());
        }
        verdicts
    }

    async fn offer(
        &self,
        copies: &[(Place, ReplayEntry)],
        offering: Offering,
        ordering: Ordering,
        check_after: Duration,
    ) -> Result<Vec<(CopyVerdict, Epoch)>, Unavailable> {
        let Some((first, _)) = copies.first() else { return Ok(Vec::new()) };
        let offered = self.change_outbox(first.shard, &scripts::OUTBOX_RESTORE, |call| {
            call.arg(ordering.as_str()).arg(check_after.as_millis() as u64).arg(copies.len());
            for (place, copy) in copies {
                call.arg(place.key.as_str()).arg(copy.version).arg(encode_id(copy.id));
                call.arg(copy.columns.to_string()).arg(copy.seen_at);
                call.arg(copy.was_flushed).arg(copy.was_restored);
                call.arg(if offering == Offering::Send { copy.write.encode() } else { Vec::new() });
            }
        });
        let (verdicts, head, epoch): (Vec<String>, u64, RawEpoch) = offered.await?;
        let parse = |verdict: String| match verdict.as_str() {
            "kept" => CopyVerdict::Kept(head),
            "restored" => CopyVerdict::Restored(head),
            "done" => CopyVerdict::Done,
            "flushed" => CopyVerdict::Flushed,
            "suspect" => CopyVerdict::Suspect,
            _ => CopyVerdict::Lost,
        };
        Ok(verdicts.into_iter().map(|verdict| (parse(verdict), epoch.into())).collect())
    }
}
