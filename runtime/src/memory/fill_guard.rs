//! The fence against stale fills.

use super::cache::Bearing;
use super::state::{Books, Loading};
use super::{MemoryCache, MemoryEntry, Stamp};
use crate::model::{Entry, Key, NotStored, Region, Stored, Tags, Test};

/// The right to store what is learnt of a key from now on. A write or invalidation that covers
/// the key voids it.
pub struct FillGuard {
    pub(super) cache: MemoryCache,
    pub key: Key,
    pub stamp: Stamp,
    /// The tags of the entry being replaced cover the key too, whatever the new value's are.
    pub earlier_tags: Vec<Region>,
}

impl FillGuard {
    pub(super) fn issue(cache: MemoryCache, key: Key) -> Self {
        Self::issue_in(&mut cache.state.books.lock(), cache.clone(), key)
    }

    pub(super) fn issue_in(books: &mut Books, cache: MemoryCache, key: Key) -> Self {
        let earlier_tags = cache.inspect(&key, |entry| entry.tags().to_vec()).unwrap_or_default();
        let stamp = cache.state.next_stamp();
        books
            .loading
            .entry(key.clone())
            .or_insert(Loading { guards: Vec::new(), changed: 0 })
            .guards
            .push(stamp);
        Self { cache, key, stamp, earlier_tags }
    }

    pub fn is_from(&self, cache: &MemoryCache) -> bool {
        self.cache.state.id == cache.state.id
    }

    /// Whether a value with these tags, read since the guard was issued, is still current.
    pub fn is_valid(&self, tags: &Tags) -> bool {
        self.is_valid_in(&self.cache.state.books.lock(), tags)
    }

    /// Whether what was read since then may be given to a reader that has begun just now. A list or
    /// a search may be outdated by a change to any key.
    pub fn is_still_current(&self, tags: &Tags) -> bool {
        if self.key.is_auxiliary() {
            self.cache.state.last_change() < self.stamp
        } else {
            self.is_valid(tags)
        }
    }

    /// Replaces or removes the entry, if the guard is still valid and the entry passes the test.
    pub fn fill(&self, entry: Option<Entry>, tags: &Tags, test: Option<&Test>) -> Stored {
        let mut books = self.cache.state.books.lock();
        if !self.is_valid_in(&books, tags) {
            return Err(NotStored::Superseded);
        }
        test.map_or(Ok(()), |test| self.cache.check(&self.key, test))?;
        // A slower load that began earlier must not replace this one.
        books.void_before(&self.key, self.stamp);
        self.cache.put(&self.key, entry, self.stamp)
    }

    /// Stores an entry only where there is none, and no load is under way that would bring a newer one.
    pub fn add(&self, entry: Entry, tags: &Tags) -> Stored {
        let books = self.cache.state.books.lock();
        let is_alone = books.loading.get(&self.key).is_some_and(|key| key.guards.len() == 1);
        if !is_alone
            || !self.is_valid_in(&books, tags)
            || self.cache.inspect(&self.key, |_| ()).is_some()
        {
            return Err(NotStored::Superseded);
        }
        self.cache.put(&self.key, Some(entry), self.stamp)
    }

    /// Keeps a copy of what a slower tier holds, if the guard is still valid. Voids no load.
    pub fn copy(&self, entry: Entry, tags: &Tags, is_live: bool) -> MemoryEntry {
        let cached = self.cache.wrap(&self.key, entry, None, self.stamp);
        let books = self.cache.state.books.lock();
        if self.is_valid_in(&books, tags) {
            let bearing = if is_live { Bearing::Current } else { Bearing::Outdated };
            _ = self.cache.keep(&self.key, &cached, bearing);
        }
        cached
    }

    /// Follows a change that a slower tier has taken. If another has overlapped it, their order
    /// there is not known, and no entry is kept.
    pub fn commit(self, entry: Option<Entry>) -> Stored {
        let tags = Tags::Known(entry.iter().flat_map(|entry| entry.tags.to_vec()).collect());
        let mut books = self.cache.state.books.lock();
        let is_valid = self.is_valid_in(&books, &tags);
        self.cache.state.note_change(&mut books, &self.key);
        self.cache.put(&self.key, entry.filter(|_| is_valid), self.stamp)?;
        if is_valid { Ok(()) } else { Err(NotStored::Superseded) }
    }

    pub(super) fn is_valid_in(&self, books: &Books, tags: &Tags) -> bool {
        let tags = match tags {
            Tags::Known(tags) => Tags::Known([&tags[..], &self.earlier_tags].concat()),
            Tags::Unknown => Tags::Unknown,
        };
        books.loading.get(&self.key).is_some_and(|key| key.changed <= self.stamp)
            && !self.cache.state.is_cut_off_since(self.stamp, &self.key, &tags)
    }
}

impl Drop for FillGuard {
    fn drop(&mut self) {
        let loading = &mut self.cache.state.books.lock().loading;
        if let Some(open) = loading.get_mut(&self.key) {
            open.guards.retain(|&stamp| stamp != self.stamp);
            if open.guards.is_empty() {
                loading.remove(&self.key);
            }
        }
    }
}
