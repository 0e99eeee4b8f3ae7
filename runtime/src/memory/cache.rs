//! One cache's entries in memory.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::cap::{Bound, EntryCap};
use super::{CacheState, Extras, FillGuard, ListMembers, MemoryEntry, Stamp, Store};
use crate::model::{Entry, Key, NotStored, Selection, Settings, Stored, Strength, Test};

/// One cache's share of the store. Clones are the same cache.
#[derive(Clone)]
pub struct MemoryCache {
    store: Arc<Store>,
    pub(super) state: Arc<CacheState>,
    plain: Arc<Extras>,
}

/// What an entry that is being kept tells its partition's list.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Bearing {
    Current,
    /// Likewise, and it is a row of a list that is being loaded.
    BeingListed,
    /// It is expired or soft-invalidated, and so does not tell whether the key has a row now.
    Outdated,
}

impl MemoryCache {
    pub(super) fn new(store: Arc<Store>, state: Arc<CacheState>) -> Self {
        Self { store, plain: Arc::new(Extras::none(state.clone())), state }
    }

    /// Whether the two hold the same entries.
    pub fn is(&self, other: &Self) -> bool {
        self.state.id == other.state.id
    }

    /// The entry, expired or not, unless it is hard-invalidated. Counts as a use.
    pub fn get(&self, key: &Key) -> Option<MemoryEntry> {
        let cached = self.store.get(self.state.id, key)?;
        if let Some(cap) = &*self.state.cap.load() {
            cap.note_hit(key);
        }
        self.state.still_holds(&cached).then_some(cached)
    }

    /// Like [`get`](Self::get), without counting as a use.
    pub fn peek(&self, key: &Key) -> Option<MemoryEntry> {
        self.store.peek(self.state.id, key).filter(|cached| self.state.still_holds(cached))
    }

    /// An entry that is read from a slower tier and not kept.
    pub fn unkept(&self, key: &Key, entry: Entry) -> MemoryEntry {
        self.wrap(key, entry, None, self.stamp())
    }

    /// Every entry, in no order. This walks the whole store.
    pub fn entries(&self) -> impl Iterator<Item = (Key, MemoryEntry)> {
        let own = self.store.iter().filter(|cached| cached.state().id == self.state.id);
        own.map(|cached| (cached.key(), cached))
            .filter(|(key, cached)| !key.is_auxiliary() && self.state.still_holds(cached))
    }

    /// A moment after every guard issued so far, and before any issued later.
    pub fn stamp(&self) -> Stamp {
        self.state.next_stamp()
    }

    /// Take one before asking anything slower for this key's value.
    pub fn guard(&self, key: &Key) -> FillGuard {
        FillGuard::issue(self.clone(), key.clone())
    }

    /// Replaces or removes an entry, and voids the guards out for its key.
    pub fn write(&self, key: &Key, entry: Option<Entry>) -> Stored {
        self.change(key, |stamp| self.put(key, entry, stamp))
    }

    /// Like [`write`](Self::write), if the entry that is there passes the test.
    pub fn write_if(&self, key: &Key, entry: Option<Entry>, test: &Test) -> Stored {
        let mut books = self.state.books.lock();
        // A cut-off either shows in the test, or covers what is written.
        let as_of = self.state.settled_stamp();
        if !test.is_met_by(self.peek(key).filter(MemoryEntry::has_value).as_deref()) {
            return Err(NotStored::ConditionUnmet);
        }
        if !test.keeps_the_value() {
            self.state.note_change(&mut books, key);
        }
        self.put(key, entry, as_of)
    }

    /// Voids the guards out for a key, and removes its entry unless `keep`. Returns whether one was removed.
    pub fn remove_unless(&self, key: &Key, keep: impl FnOnce(&MemoryEntry) -> bool) -> bool {
        self.change(key, |_| {
            let is_kept = self.peek(key).map(|cached| keep(&cached));
            if is_kept != Some(true) {
                self.forget(key);
            }
            is_kept == Some(false)
        })
    }

    pub fn invalidate(&self, selection: &Selection, strength: Strength) {
        match (selection, strength) {
            (Selection::Region(region), _) => {
                self.state.cut_off(region, strength);
                // Rows may have come or gone that the partition's list does not know of.
                if let Some(list) = region.list_key(&self.state.spec) {
                    self.change(&list, |_| match strength {
                        Strength::Hard => self.remove(&list),
                        Strength::Soft => {
                            self.peek(&list).iter().for_each(|mark| mark.soft_invalidate())
                        }
                    });
                }
            }
            (Selection::Entry(key), Strength::Hard) => self.change(key, |_| self.forget(key)),
            (Selection::Entry(key), Strength::Soft) => self.change(key, |_| {
                self.peek(key).inspect(|cached| cached.soft_invalidate());
                self.with_list_members(key, |list_members| list_members.doubt(key));
            }),
        }
    }

    pub fn configure(&self, settings: &Settings) {
        let grace_ms = settings.grace().as_millis().try_into().unwrap_or(u64::MAX);
        self.state.grace_ms.store(grace_ms, Relaxed);
        let bound = Bound::of(settings);
        if self.state.cap.load().as_ref().map(|cap| cap.bound) == bound {
            return;
        }
        self.state.cap.store(bound.map(|bound| Arc::new(EntryCap::new(bound))));
        for (key, _) in self.entries() {
            let _changes = self.state.books.lock();
            self.rank(&key, self.with_list_members(&key, |_| ()).is_some());
        }
    }

    /// The number of entries and their size in bytes, with those that await the sweep.
    pub fn usage(&self) -> (u64, u64) {
        (self.state.entries.load(Relaxed), self.state.bytes.load(Relaxed))
    }

    fn change<T>(&self, key: &Key, apply: impl FnOnce(Stamp) -> T) -> T {
        let mut books = self.state.books.lock();
        apply(self.state.note_change(&mut books, key))
    }

    /// With no entry, the key's value is no longer known. The caller holds `CacheState::books`.
    pub(super) fn put(&self, key: &Key, entry: Option<Entry>, as_of: Stamp) -> Stored {
        match entry {
            Some(entry) => self.keep(key, &self.wrap(key, entry, None, as_of), Bearing::Current),
            None => {
                self.forget(key);
                Ok(())
            }
        }
    }

    pub(super) fn wrap(
        &self,
        key: &Key,
        entry: Entry,
        list_members: Option<ListMembers>,
        as_of: Stamp,
    ) -> MemoryEntry {
        MemoryEntry::new(key, entry, list_members, &self.plain, as_of)
    }

    /// The caller holds `CacheState::books`.
    pub(super) fn keep(&self, key: &Key, cached: &MemoryEntry, bearing: Bearing) -> Stored {
        let is_listed = self.with_list_members(key, |list_members| match bearing {
            Bearing::Outdated => list_members.doubt(key),
            _ if cached.has_value() => list_members.settle(key),
            _ => list_members.strike(key),
        });
        let is_tombstone = !cached.has_value() && cached.expires() == cached.written();
        if is_tombstone {
            self.remove(key);
            return Ok(());
        }
        self.store.insert(cached.clone());
        if !self.store.peek(self.state.id, key).is_some_and(|kept| kept.is(cached)) {
            self.forget(key);
            return Err(NotStored::TooLarge);
        }
        // An index's key that was remembered as absent is so no longer.
        cached.aliases().keys.iter().for_each(|alias| self.remove(alias));
        if !key.is_auxiliary() {
            self.rank(key, bearing == Bearing::BeingListed || is_listed.is_some());
        }
        Ok(())
    }

    fn rank(&self, key: &Key, is_listed: bool) {
        match &*self.state.cap.load() {
            Some(cap) if is_listed && !cap.bound.binds_lists => cap.remove(key),
            Some(cap) => {
                for evicted in cap.admit(key) {
                    self.store.remove(self.state.id, &evicted);
                    self.state.note_loss();
                }
            }
            None => {}
        }
    }

    /// Removes an entry whose key may still have a value.
    fn forget(&self, key: &Key) {
        self.remove(key);
        self.with_list_members(key, |list_members| list_members.doubt(key));
    }

    pub(super) fn remove(&self, key: &Key) {
        self.store.remove(self.state.id, key);
        if let Some(cap) = &*self.state.cap.load() {
            cap.remove(key);
        }
    }
}
