//! This node's own copies of the writes that it has acknowledged, in case Redis loses them.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::model::EntryId;
use crate::redis::{PendingWrite, Place, ReplayEntry, Restored};

/// By cache, so that copies outlive a reload, and even the removal of their policy.
#[derive(Default)]
pub struct ReplayBuffer {
    pub copies: Mutex<HashMap<String, HashMap<Place, ReplayEntry>>>,
    /// Counts the times that Redis may have lost something.
    pub losses: watch::Sender<u64>,
}

impl ReplayBuffer {
    pub fn keep(&self, cache: &str, place: Place, version: u64, id: EntryId, owed: PendingWrite) {
        let mut all = self.copies.lock();
        let copies = match all.get_mut(cache) {
            Some(copies) => copies,
            None => all.entry(cache.to_owned()).or_default(),
        };
        match copies.entry(place) {
            std::collections::hash_map::Entry::Occupied(kept) if kept.get().version >= version => {}
            entry => _ = entry.insert_entry(ReplayEntry::new(version, id, owed)),
        }
    }

    /// The operator has dropped the write.
    pub fn discard(&self, cache: &str, place: &Place) {
        if let Some(copies) = self.copies.lock().get_mut(cache) {
            copies.remove(place);
        }
    }

    /// A later write may have replaced the version that was offered.
    pub fn note_answer(
        &self,
        cache: &str,
        place: &Place,
        version: u64,
        answer: Restored,
        suspicion: Duration,
    ) {
        let mut all = self.copies.lock();
        let Some(copies) = all.get_mut(cache) else { return };
        let Some(copy) = copies.get_mut(place).filter(|copy| copy.version == version) else {
            return;
        };
        match answer {
            Restored::Superseded => _ = copies.remove(place),
            // Redis may lose its suspicion, so the copy stays owed. Not for longer than a suspicion
            // lasts, or repeated losses would have it flushed for ever.
            Restored::Suspect
                if copy.suspected.get_or_insert_with(Instant::now).elapsed() < suspicion =>
            {
                copy.flushed = None
            }
            Restored::Flushed | Restored::Suspect => {
                _ = copy.flushed.get_or_insert_with(Instant::now)
            }
            Restored::Kept => copy.flushed = None,
            Restored::Again => (copy.flushed, copy.was_restored) = (None, true),
        }
    }

    pub fn note_loss(&self) {
        self.losses.send_modify(|losses| *losses += 1);
    }
}
