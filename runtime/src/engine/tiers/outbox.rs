//! The writes that a cache's origin lacks, as its readers and writers see them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use bytes::Bytes;
use futures_util::future::try_join_all;
use tokio::sync::Notify;

use super::replay_buffer::ReplayBuffer;
use crate::model::{CacheSpec, Columns, EntryId, Key, Limits, Unavailable};
use crate::redis::{
    Debt, Epoch, Ordering, PendingWrite, Place, ReplayEntry, Table, Unflushed, WriteState,
};

/// What was last learnt of the versions at a cache's origin. It outlives a reload.
#[derive(Default)]
pub struct OriginVersions {
    is_versioned: AtomicBool,
    newest: AtomicU64,
}

impl OriginVersions {
    /// Takes the origin's highest version, or none if it keeps no versions.
    pub fn note(&self, newest: Option<u64>) {
        self.is_versioned.store(newest.is_some(), Relaxed);
        self.newest.fetch_max(newest.unwrap_or(0), Relaxed);
    }

    pub fn ordering(&self) -> Ordering {
        if self.is_versioned.load(Relaxed) { Ordering::Versioned } else { Ordering::Unordered }
    }
}

/// The pending writes of a cache that writes behind.
#[derive(Clone)]
pub struct Outbox {
    pub spec: Arc<CacheSpec>,
    pub table: Arc<Table>,
    pub replay: Arc<ReplayBuffer>,
    pub versions: Arc<OriginVersions>,
    /// If so, a write is kept until a later one has the same columns.
    pub may_keep_other_columns: bool,
    /// Wakes the flusher before its time.
    pub backlog: Arc<Notify>,
}

impl Outbox {
    /// What the origin is owed for a write, whose entry has this id.
    pub fn debt(&self, key: &Key, bytes: Option<Bytes>, id: EntryId, limits: &Limits) -> Debt {
        Debt {
            columns: if self.may_keep_other_columns {
                Columns::of_row(bytes.as_ref())
            } else {
                Columns::All
            },
            owed: PendingWrite { parts: self.spec.key_as_json(key).to_string(), bytes },
            id,
            newest_at_origin: self.versions.newest.load(Relaxed),
            max_unflushed: limits.max_unflushed_writes,
        }
    }

    /// Keeps a copy of a write that Redis has taken.
    pub fn keep_copy(&self, key: &Key, version: u64, Debt { owed, id, columns, .. }: Debt) {
        let entry = ReplayEntry {
            version,
            id,
            columns,
            write: owed,
            seen_at: version,
            was_flushed: false,
            was_restored: false,
        };
        self.replay.keep(&self.spec.name, self.table.outbox.place_of(key), entry);
    }

    /// The writes that the origin lacks: of a key, or of the partition of a list or a search.
    pub async fn unflushed(&self, subject: &Key) -> Result<Vec<UnflushedKey>, Unavailable> {
        let (outbox, mut places) = (&self.table.outbox, Vec::new());
        if subject.is_auxiliary() {
            let (list, prefix) = (subject.list_key(&self.spec), subject.partition_text(&self.spec));
            for shard in self.table.shards_beside(subject) {
                places.extend(outbox.places(shard, &WriteState::UNFLUSHED, &prefix).await?);
            }
            places.retain(|place| place.key.list_key(&self.spec) == list);
        } else {
            places.push(outbox.place_of(subject));
        }
        let read = async |place: Place| {
            Ok(outbox.unflushed(&place).await?.map(|(record, epoch)| UnflushedKey {
                predates_loss: !Epoch::of_write(record.last.version).lasts_to(epoch),
                key: place.key,
                record,
            }))
        };
        let mut writes = Vec::new();
        for places in places.chunk_by(|one, other| one.shard == other.shard) {
            let found: Result<_, Unavailable> =
                try_join_all(Vec::from_iter(places.iter().cloned().map(read))).await;
            writes.extend(found?.into_iter().flatten());
        }
        Ok(writes)
    }
}

/// A key whose writes the origin lacks, as far as Redis knows.
pub struct UnflushedKey {
    pub key: Key,
    pub record: Unflushed,
    /// Redis may have lost a later write.
    pub predates_loss: bool,
}
