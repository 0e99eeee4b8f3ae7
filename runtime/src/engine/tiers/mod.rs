//! Where a cache's entries are: memory, then Redis.

mod collector;
mod kept_copy;
mod keys;
mod lists;
mod lookup;
mod outbox;
mod own_copies;
mod previous;
mod replay_buffer;
mod search;
mod shared;
mod snapshot_journal;
mod subject;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use self::collector::{CollectedRows, RowCollector, WORK_PER_ROW};
pub use self::keys::{CURSOR_BITS, list_keys};
pub use self::lists::{ListEntries, list_in_redis, share_list, work_of};
pub use self::lookup::{Finding, Found};
pub use self::outbox::{OriginVersions, Outbox, UnflushedKey};
pub use self::own_copies::OwnCopies;
pub use self::previous::{Basis, Tries};
pub use self::replay_buffer::ReplayBuffer;
pub use self::search::Search;
pub use self::snapshot_journal::SnapshotJournal;
pub use self::subject::Subject;
use crate::engine::rules::Rules;
use crate::memory::MemoryCache;
use crate::model::{Selection, Strength};
use crate::redis::Table;

/// One cache's storage. It finds and keeps entries, and never asks an origin.
#[derive(Clone)]
pub struct Tiers {
    pub rules: Arc<Rules>,
    pub memory: MemoryCache,
    pub table: Option<Arc<Table>>,
    /// For a cache that writes behind.
    pub outbox: Option<Outbox>,
    pub journal: SnapshotJournal,
}

impl Tiers {
    /// Whether no reload between the two has changed the layout, so that they share their entries.
    pub fn has_layout_of(&self, other: &Self) -> bool {
        self.memory.is(&other.memory)
    }

    pub fn clear_memory(&self) {
        self.memory.invalidate(&Selection::all(), Strength::Hard);
    }

    /// Extracts the aliases of the entries that another version of the policy has stored.
    pub fn fill_in_indexes(&self) {
        let memory = &self.memory;
        memory.note_loss();
        for key in memory.keys(|entry| entry.index_version() != self.rules.index_version) {
            if let Some(cached) = memory.peek(&key)
                && let Some(aliases) =
                    cached.value().and_then(|value| self.rules.aliases_of(&key, &value))
            {
                memory.reindex(&key, &cached, aliases);
            }
        }
    }
}
