//! The fence against stale fills.

use super::ledger::{Books, Loading};
use super::shelf::Bearing;
use super::{Held, Shelf, Stamp};
use crate::model::{Entry, Key, NotStored, Region, Stored, Tags};

/// The right to store what is learnt of a key from now on. A write or invalidation that covers
/// the key voids it.
pub struct Ticket {
    pub(super) shelf: Shelf,
    pub key: Key,
    pub stamp: Stamp,
    /// The tags of the entry being replaced cover the key too, whatever the new value's are.
    pub earlier_tags: Vec<Region>,
}

impl Ticket {
    pub(super) fn issue(shelf: Shelf, key: Key) -> Self {
        Self::issue_in(&mut shelf.ledger.books.lock(), shelf.clone(), key)
    }

    pub(super) fn issue_in(books: &mut Books, shelf: Shelf, key: Key) -> Self {
        let earlier_tags = shelf.peek(&key).map(|held| held.tags().to_vec()).unwrap_or_default();
        let stamp = shelf.ledger.next_stamp();
        books
            .loading
            .entry(key.clone())
            .or_insert(Loading { tickets: Vec::new(), changed: 0 })
            .tickets
            .push(stamp);
        Self { shelf, key, stamp, earlier_tags }
    }

    pub fn is_from(&self, shelf: &Shelf) -> bool {
        self.shelf.ledger.id == shelf.ledger.id
    }

    /// Whether a value with these tags, read since the ticket was issued, is still current.
    pub fn is_valid(&self, tags: &Tags) -> bool {
        self.is_valid_in(&self.shelf.ledger.books.lock(), tags)
    }

    /// Replaces or removes the entry, if the ticket is still valid.
    pub fn fill(&self, entry: Option<Entry>, tags: &Tags) -> Stored {
        let mut books = self.shelf.ledger.books.lock();
        if !self.is_valid_in(&books, tags) {
            return Err(NotStored::Superseded);
        }
        // A slower load that began earlier must not replace this one.
        books.void_before(&self.key, self.stamp);
        self.shelf.put(&self.key, entry, self.stamp)
    }

    /// Stores an entry only where there is none, and no load is under way that would bring a newer one.
    pub fn add(&self, entry: Entry, tags: &Tags) -> Stored {
        let books = self.shelf.ledger.books.lock();
        let is_alone = books.loading.get(&self.key).is_some_and(|key| key.tickets.len() == 1);
        if !is_alone || !self.is_valid_in(&books, tags) || self.shelf.peek(&self.key).is_some() {
            return Err(NotStored::Superseded);
        }
        self.shelf.put(&self.key, Some(entry), self.stamp)
    }

    /// Keeps a copy of what a slower tier holds, if the ticket is still valid. Voids no load.
    pub fn copy(&self, entry: Entry, tags: &Tags, is_live: bool) -> Held {
        let held = self.shelf.wrap(&self.key, entry, None, self.stamp);
        let books = self.shelf.ledger.books.lock();
        if self.is_valid_in(&books, tags) {
            let bearing = if is_live { Bearing::Current } else { Bearing::Outdated };
            _ = self.shelf.keep(&self.key, &held, bearing);
        }
        held
    }

    /// Follows a change that a slower tier has taken. If another has overlapped it, their order
    /// there is not known, and no entry is kept.
    pub fn commit(self, entry: Option<Entry>) -> Stored {
        let tags = Tags::Known(entry.iter().flat_map(|entry| entry.tags.to_vec()).collect());
        let mut books = self.shelf.ledger.books.lock();
        let is_valid = self.is_valid_in(&books, &tags);
        self.shelf.ledger.note_change(&mut books, &self.key);
        self.shelf.put(&self.key, entry.filter(|_| is_valid), self.stamp)?;
        if is_valid { Ok(()) } else { Err(NotStored::Superseded) }
    }

    pub(super) fn is_valid_in(&self, books: &Books, tags: &Tags) -> bool {
        let tags = match tags {
            Tags::Known(tags) => Tags::Known([&tags[..], &self.earlier_tags].concat()),
            Tags::Unknown => Tags::Unknown,
        };
        books.loading.get(&self.key).is_some_and(|key| key.changed <= self.stamp)
            && !self.shelf.ledger.is_cut_off_since(self.stamp, &self.key, &tags)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let loading = &mut self.shelf.ledger.books.lock().loading;
        if let Some(state) = loading.get_mut(&self.key) {
            state.tickets.retain(|&stamp| stamp != self.stamp);
            if state.tickets.is_empty() {
                loading.remove(&self.key);
            }
        }
    }
}
