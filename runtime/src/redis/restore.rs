//! Putting back the acknowledged writes that Redis has lost.

use std::slice;
use std::time::{Duration, Instant};

use futures_util::future::join_all;

use super::call::KEYS_PER_SCRIPT;
use super::{PendingWrite, Place, Table, scripts};
use crate::model::{EntryId, Unavailable};

const BATCHES_AT_ONCE: usize = 2;

/// A node's own copy of a write that it acknowledged.
#[derive(Clone)]
pub struct ReplayEntry {
    pub version: u64,
    pub id: EntryId,
    pub owed: PendingWrite,
    pub flushed: Option<Instant>,
    /// When it was first seen to be flushed but suspect.
    pub suspected: Option<Instant>,
    /// This node has put it back, and so it may have been flushed after a later write.
    pub was_restored: bool,
}

impl ReplayEntry {
    pub fn new(version: u64, id: EntryId, owed: PendingWrite) -> Self {
        Self { version, id, owed, flushed: None, suspected: None, was_restored: false }
    }
}

#[derive(PartialEq)]
pub enum Restored {
    /// Redis has it or a later write, unflushed.
    Kept,
    /// It is flushed, but an older write may yet land after it.
    Suspect,
    /// The origin has it, or a later write.
    Flushed,
    /// Redis is done with it, and it was never seen to be flushed. The operator may have dropped it.
    Superseded,
    /// Redis had lost it.
    Again,
}

impl Table {
    /// Sorts the copies, and returns an answer for each. Only those that Redis has lost are sent whole.
    pub async fn restore(
        &self,
        copies: &mut [(Place, ReplayEntry)],
        check_after: Duration,
    ) -> Vec<Result<Restored, Unavailable>> {
        copies.sort_unstable_by_key(|(place, _)| place.shard);
        let shards = copies.chunk_by(|(one, _), (other, _)| one.shard == other.shard);
        let batches = Vec::from_iter(shards.flat_map(|shard| shard.chunks(KEYS_PER_SCRIPT)));
        let mut answers = Vec::new();
        for batches in batches.chunks(BATCHES_AT_ONCE) {
            let offering = batches.iter().map(|batch| self.restore_in_shard(batch, check_after));
            answers.extend(join_all(offering).await.into_iter().flatten());
        }
        answers
    }

    async fn restore_in_shard(
        &self,
        copies: &[(Place, ReplayEntry)],
        check_after: Duration,
    ) -> Vec<Result<Restored, Unavailable>> {
        let answers = match self.offer(copies, false, check_after).await {
            Ok(answers) => answers,
            Err(why) => return copies.iter().map(|_| Err(why.clone())).collect(),
        };
        let settle = async |(copy, mut answer): (_, String)| {
            if answer == "lost" {
                answer = self.offer(slice::from_ref(copy), true, check_after).await?.concat();
            }
            Ok(match answer.as_str() {
                "kept" => Restored::Kept,
                "suspect" => Restored::Suspect,
                "flushed" => Restored::Flushed,
                "restored" => Restored::Again,
                _ => Restored::Superseded,
            })
        };
        join_all(copies.iter().zip(answers).map(settle)).await
    }

    async fn offer(
        &self,
        copies: &[(Place, ReplayEntry)],
        is_whole: bool,
        check_after: Duration,
    ) -> Result<Vec<String>, Unavailable> {
        let Some((first, _)) = copies.first() else { return Ok(Vec::new()) };
        self.change_outbox(first.shard, &scripts::OUTBOX_RESTORE, |call| {
            call.arg(check_after.as_millis() as u64).arg(copies.len());
            for (place, copy) in copies {
                call.arg(place.key.as_str()).arg(copy.version).arg(format!("{:x}", copy.id.0));
                call.arg(copy.flushed.is_some()).arg(copy.was_restored);
                call.arg(if is_whole { copy.owed.encode() } else { Vec::new() });
            }
        })
        .await
    }
}
