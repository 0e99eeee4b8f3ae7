//! The fence against stale fills.

use std::sync::Arc;

use super::ledger::Loading;
use super::{Held, Shelf, Stamp};
use crate::model::{Entry, Key, NotStored, Region, Stored, Tags};

/// The right to store what is learnt of a key from now on. A write or invalidation that covers
/// the key voids it.
pub struct Ticket {
    shelf: Shelf,
    pub key: Key,
    pub stamp: Stamp,
    /// The tags of the entry being replaced cover the key too, whatever the new value's are.
    pub earlier_tags: Vec<Region>,
}

impl Ticket {
    pub(super) fn issue(shelf: Shelf, key: Key) -> Self {
        let mut loading = shelf.ledger.loading.lock();
        let earlier_tags = shelf.peek(&key).map(|held| held.tags.to_vec()).unwrap_or_default();
        let stamp = shelf.ledger.next_stamp();
        let state =
            loading.entry(key.clone()).or_insert(Loading { tickets: Vec::new(), changed: 0 });
        state.tickets.push(stamp);
        drop(loading);
        Self { shelf, key, stamp, earlier_tags }
    }

    /// Whether a value with these tags, read since the ticket was issued, is still current.
    pub fn is_valid(&self, tags: &Tags) -> bool {
        let loading = self.shelf.ledger.loading.lock();
        loading.get(&self.key).is_some_and(|state| self.is_valid_in(state, tags))
    }

    /// Replaces or removes the entry, if the ticket is still valid.
    pub fn fill(&self, entry: Option<Entry>, tags: &Tags) -> Stored {
        let mut loading = self.shelf.ledger.loading.lock();
        let state = loading.get_mut(&self.key).filter(|state| self.is_valid_in(state, tags));
        // A slower load that began earlier must not replace this one.
        state.ok_or(NotStored::Superseded)?.changed = self.stamp;
        self.shelf.put(&self.key, entry, self.stamp)
    }

    /// Keeps a copy of what a slower tier holds, if the ticket is still valid. Voids no load.
    pub fn copy(&self, entry: Entry, tags: &Tags) -> Arc<Held> {
        let held = self.shelf.wrap(&self.key, entry, self.stamp);
        let loading = self.shelf.ledger.loading.lock();
        if loading.get(&self.key).is_some_and(|state| self.is_valid_in(state, tags)) {
            _ = self.shelf.keep(&self.key, &held);
        }
        held
    }

    /// Follows a change that a slower tier has taken. If another has overlapped it, their order
    /// there is not known, and no entry is kept.
    pub fn commit(self, entry: Option<Entry>) -> Stored {
        let tags = Tags::Known(entry.iter().flat_map(|entry| entry.tags.to_vec()).collect());
        let mut loading = self.shelf.ledger.loading.lock();
        let state = loading.get_mut(&self.key).ok_or(NotStored::Superseded)?;
        let entry = entry.filter(|_| self.is_valid_in(state, &tags));
        state.changed = self.shelf.ledger.next_stamp();
        self.shelf.put(&self.key, entry, self.stamp)
    }

    fn is_valid_in(&self, state: &Loading, tags: &Tags) -> bool {
        let tags = match tags {
            Tags::Known(tags) => Tags::Known([&tags[..], &self.earlier_tags].concat()),
            Tags::Unknown => Tags::Unknown,
        };
        state.changed <= self.stamp
            && !self.shelf.ledger.is_cut_off_since(self.stamp, &self.key, &tags)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut loading = self.shelf.ledger.loading.lock();
        if let Some(state) = loading.get_mut(&self.key) {
            state.tickets.retain(|&stamp| stamp != self.stamp);
            if state.tickets.is_empty() {
                loading.remove(&self.key);
            }
        }
    }
}
