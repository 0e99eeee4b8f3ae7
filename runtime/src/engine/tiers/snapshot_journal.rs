//! The changes that a restore must not undo.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::engine::rules::Rules;
use crate::model::{CacheSpec, Clock, Entry, EntryId, Key, Selection, Timestamp};
use crate::snapshot::Outdated;

/// Notes a cache's changes until they are recorded beside its snapshots.
#[derive(Clone, Default)]
pub struct SnapshotJournal {
    /// None while the cache has no snapshots.
    clock: Option<Clock>,
    notes: Arc<Notes>,
}

/// What outlives a reload that keeps the layout.
#[derive(Default)]
struct Notes {
    /// This node's changes that are not in the store yet.
    unrecorded: Mutex<Outdated>,
    /// During a restore: the changes in the store, and every one heard of since it began.
    restoring: Mutex<Option<Outdated>>,
}

impl SnapshotJournal {
    /// The same notes, kept from now on as these rules say.
    pub fn under(&self, rules: &Rules) -> Self {
        let clock = rules.settings.snapshot.as_ref().map(|_| rules.context.clock.clone());
        Self { clock, notes: self.notes.clone() }
    }

    /// Call it before this node makes a change. `wrote` is the entry that a write stores.
    pub fn note_own(&self, selection: &Selection, wrote: Option<EntryId>) {
        if let Some(clock) = &self.clock {
            self.notes.unrecorded.lock().note(selection.clone(), clock.latest_shared_now(), wrote);
            // In this order, a restore that begins meanwhile learns of the change one way or the other.
            self.note_heard(selection);
        }
    }

    /// For a change that any node makes.
    pub fn note_heard(&self, selection: &Selection) {
        if self.clock.is_some()
            && let Some(outdated) = &mut *self.notes.restoring.lock()
        {
            outdated.note(selection.clone(), Timestamp::NEVER, None);
        }
    }

    pub fn take_unrecorded(&self) -> Outdated {
        std::mem::take(&mut *self.notes.unrecorded.lock())
    }

    /// Takes back changes that could not be recorded.
    pub fn put_back(&self, mut changes: Outdated) {
        let mut unrecorded = self.notes.unrecorded.lock();
        changes.add(std::mem::take(&mut unrecorded));
        *unrecorded = changes;
    }

    pub fn begin_restore(&self) {
        *self.notes.restoring.lock() = Some(Outdated::default());
    }

    pub fn end_restore(&self) {
        *self.notes.restoring.lock() = None;
    }

    /// Adds the changes that the store has to those that the restore respects.
    pub fn add_recorded(&self, changes: Outdated) {
        if let Some(outdated) = &mut *self.notes.restoring.lock() {
            outdated.add(changes);
        }
    }

    /// Whether an entry of a snapshot from `began` may be put back. None may once the restore has ended.
    pub fn allows(&self, spec: &CacheSpec, key: &Key, entry: &Entry, began: Timestamp) -> bool {
        let skew = self.clock.as_ref().map(Clock::skew).unwrap_or_default();
        let restoring = self.notes.restoring.lock();
        restoring.as_ref().is_some_and(|outdated| !outdated.covers(spec, key, entry, skew, began))
    }
}
