//! The fence for a load that does not know its keys beforehand: a list, or a search by an index.

use foldhash::HashSet;

use super::cache::Bearing;
use super::{Charge, FillGuard, ListMembers, MemoryCache};
use crate::model::{Entry, Key, NotStored, Stored, Tags};

/// The right to store the rows that a list or a search finds. While one is open, the cache notes
/// every key that changes.
pub struct ScanGuard {
    /// For the list's or the alias's own key.
    guard: FillGuard,
}

impl MemoryCache {
    pub fn scan(&self, key: &Key) -> ScanGuard {
        let mut books = self.state.books.lock();
        let guard = FillGuard::issue_in(&mut books, self.clone(), key.clone());
        books.scans.push(guard.stamp);
        ScanGuard { guard }
    }
}

impl ScanGuard {
    /// Stores a row that was found, unless its key has changed since the scan began.
    pub fn store(&self, key: &Key, entry: Option<Entry>, tags: &Tags) -> Stored {
        let (cache, stamp) = (&self.guard.cache, self.guard.stamp);
        let mut books = cache.state.books.lock();
        if books.recent.get(key).is_some_and(|&changed| changed > stamp)
            || cache.state.is_cut_off_since(stamp, key, tags)
        {
            return Err(NotStored::Superseded);
        }
        books.void_before(key, stamp);
        match entry {
            Some(entry) => {
                let bearing =
                    if self.guard.key.is_list() { Bearing::BeingListed } else { Bearing::Current };
                cache.keep(key, &cache.wrap(key, entry, None, stamp), bearing)
            }
            None => cache.put(key, None, stamp),
        }
    }

    /// Marks the partition as whole. `holes` are the members that [`store`](Self::store) did not keep.
    pub fn complete(
        self,
        mark: Entry,
        mut members: HashSet<Key>,
        mut holes: HashSet<Key>,
    ) -> Stored {
        let FillGuard { cache, key: list, stamp, .. } = &self.guard;
        let books = cache.state.books.lock();
        if !self.guard.is_valid_in(&books, &Tags::NONE) {
            return Err(NotStored::Superseded);
        }
        let changed =
            books.recent.iter().filter(|&(key, changed)| changed > stamp && !key.is_auxiliary());
        for (key, _) in changed.filter(|(key, _)| key.list_key(&cache.state.spec) == *list) {
            members.insert(key.clone());
            holes.insert(key.clone());
        }
        let list_members =
            ListMembers::new(members, holes, *stamp, Charge::new(cache.store.overhead.clone()));
        cache.keep(list, &cache.wrap(list, mark, Some(list_members), *stamp), Bearing::Current)
    }

    /// Remembers that no row has the alias.
    pub fn conclude(self, absence: Entry) -> Stored {
        self.guard.fill(Some(absence), &Tags::NONE, None)
    }
}

impl Drop for ScanGuard {
    fn drop(&mut self) {
        let mut books = self.guard.cache.state.books.lock();
        books.scans.retain(|&stamp| stamp != self.guard.stamp);
        match books.scans.first().copied() {
            Some(oldest) if oldest > self.guard.stamp => {
                books.recent.retain(|_, changed| *changed > oldest)
            }
            Some(_) => {}
            None => books.recent = Default::default(),
        }
    }
}
