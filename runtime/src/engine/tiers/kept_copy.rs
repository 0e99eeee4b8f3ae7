//! How long a node keeps its copy of a write.
//!
//! Where the origin refuses an older write, that is until it is flushed. Elsewhere it is longer, as
//! `outbox_unordered.lua` may need it to beat an older copy that another node offers.

use std::time::{Duration, Instant};

use crate::redis::{CopyVerdict, Epoch, ReplayEntry};

/// A copy in the replay buffer.
pub struct KeptCopy {
    pub entry: ReplayEntry,
    /// When Redis last had its write, or was done with it.
    pub epoch: Epoch,
    flushed_at: Option<Instant>,
    /// When it was first seen to be flushed but suspect.
    suspected_at: Option<Instant>,
}

impl KeptCopy {
    pub fn new(entry: ReplayEntry) -> Self {
        Self { epoch: Epoch::of_write(entry.version), entry, flushed_at: None, suspected_at: None }
    }

    pub fn flushed_at(&self) -> Option<Instant> {
        self.flushed_at
    }

    pub fn replaces(&self, other: &Self) -> bool {
        self.entry.version >= other.entry.version
            && self.entry.columns.replaces(other.entry.columns)
    }

    /// Returns whether the copy is still of use. A suspicion lasts as long as `suspicion`.
    pub fn note(
        &mut self,
        (verdict, epoch): (CopyVerdict, Epoch),
        now: Instant,
        suspicion: Duration,
    ) -> bool {
        self.epoch = epoch;
        self.flushed_at = match verdict {
            CopyVerdict::Done => return false,
            CopyVerdict::Lost => self.flushed_at,
            CopyVerdict::Kept(seen_at) | CopyVerdict::Restored(seen_at) => {
                self.entry.seen_at = seen_at;
                self.entry.was_restored |= matches!(verdict, CopyVerdict::Restored(_));
                None
            }
            // Redis may lose its suspicion, so the copy stays owed. Not for longer than a suspicion
            // lasts, or repeated losses would have it flushed for ever.
            CopyVerdict::Suspect if now - *self.suspected_at.get_or_insert(now) < suspicion => None,
            CopyVerdict::Flushed | CopyVerdict::Suspect => self.flushed_at.or(Some(now)),
        };
        self.entry.was_flushed = self.flushed_at.is_some();
        true
    }
}
