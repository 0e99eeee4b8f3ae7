//! One cache's entries in memory.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::cap::{Bound, EntryCap};
use super::{Extras, Held, Ledger, Roster, Stamp, Store, Ticket};
use crate::model::{Entry, Key, NotStored, Selection, Settings, Stored, Strength, Test};

#[derive(Clone)]
pub struct Shelf {
    store: Arc<Store>,
    pub(super) ledger: Arc<Ledger>,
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

impl Shelf {
    pub(super) fn new(store: Arc<Store>, ledger: Arc<Ledger>) -> Self {
        Self { store, plain: Arc::new(Extras::none(ledger.clone())), ledger }
    }

    /// The entry, expired or not, unless it is hard-invalidated. Counts as a use.
    pub fn get(&self, key: &Key) -> Option<Held> {
        let held = self.store.get(self.ledger.id, key)?;
        if let Some(cap) = &*self.ledger.cap.load() {
            cap.note_hit(key);
        }
        self.ledger.still_holds(&held).then_some(held)
    }

    /// Like [`get`](Self::get), without counting as a use.
    pub fn peek(&self, key: &Key) -> Option<Held> {
        self.store.peek(self.ledger.id, key).filter(|held| self.ledger.still_holds(held))
    }

    /// Every entry, in no order. This walks the whole store.
    pub fn entries(&self) -> impl Iterator<Item = (Key, Held)> {
        let own = self.store.iter().filter(|held| held.ledger().id == self.ledger.id);
        own.map(|held| (held.key(), held))
            .filter(|(key, held)| !key.is_auxiliary() && self.ledger.still_holds(held))
    }

    /// A moment after every ticket issued so far, and before any issued later.
    pub fn stamp(&self) -> Stamp {
        self.ledger.next_stamp()
    }

    /// Take one before asking anything slower for this key's value.
    pub fn ticket(&self, key: &Key) -> Ticket {
        Ticket::issue(self.clone(), key.clone())
    }

    /// Replaces or removes an entry, and voids the tickets out for its key.
    pub fn write(&self, key: &Key, entry: Option<Entry>) -> Stored {
        self.change(key, |stamp| self.put(key, entry, stamp))
    }

    /// Like [`write`](Self::write), if the entry that is there passes the test.
    pub fn write_if(&self, key: &Key, entry: Option<Entry>, test: &Test) -> Stored {
        let mut books = self.ledger.books.lock();
        // A cut-off either shows in the test, or covers what is written.
        let as_of = self.ledger.settled_stamp();
        if !test.is_met_by(self.peek(key).filter(Held::has_value).as_deref()) {
            return Err(NotStored::ConditionUnmet);
        }
        if !test.keeps_the_value() {
            self.ledger.note_change(&mut books, key);
        }
        self.put(key, entry, as_of)
    }

    /// Voids the tickets out for a key, and removes its entry unless `keep`. Returns whether one was removed.
    pub fn remove_unless(&self, key: &Key, keep: impl FnOnce(&Held) -> bool) -> bool {
        self.change(key, |_| {
            let is_kept = self.peek(key).map(|held| keep(&held));
            if is_kept != Some(true) {
                self.forget(key);
            }
            is_kept == Some(false)
        })
    }

    pub fn invalidate(&self, selection: &Selection, strength: Strength) {
        match (selection, strength) {
            (Selection::Region(region), _) => {
                self.ledger.cut_off(region, strength);
                // Rows may have come or gone that the partition's list does not know of.
                if let Some(list) = region.list_key(&self.ledger.spec) {
                    self.change(&list, |_| self.remove(&list));
                }
            }
            (Selection::Entry(key), Strength::Hard) => self.change(key, |_| self.forget(key)),
            (Selection::Entry(key), Strength::Soft) => self.change(key, |_| {
                self.peek(key).inspect(|held| held.soft_invalidate());
                self.with_roster(key, |roster| roster.doubt(key));
            }),
        }
    }

    pub fn configure(&self, settings: &Settings) {
        let grace_ms = settings.grace().as_millis().try_into().unwrap_or(u64::MAX);
        self.ledger.grace_ms.store(grace_ms, Relaxed);
        let bound = Bound::of(settings);
        if self.ledger.cap.load().as_ref().map(|cap| cap.bound) == bound {
            return;
        }
        self.ledger.cap.store(bound.map(|bound| Arc::new(EntryCap::new(bound))));
        for (key, _) in self.entries() {
            let _changes = self.ledger.books.lock();
            self.rank(&key, self.with_roster(&key, |_| ()).is_some());
        }
    }

    /// The number of entries and their size in bytes, with those that await the sweep.
    pub fn usage(&self) -> (u64, u64) {
        (self.ledger.entries.load(Relaxed), self.ledger.bytes.load(Relaxed))
    }

    fn change<T>(&self, key: &Key, apply: impl FnOnce(Stamp) -> T) -> T {
        let mut books = self.ledger.books.lock();
        apply(self.ledger.note_change(&mut books, key))
    }

    /// With no entry, the key's value is no longer known. The caller holds `Ledger::books`.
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
        roster: Option<Roster>,
        as_of: Stamp,
    ) -> Held {
        Held::new(key, entry, roster, &self.plain, as_of)
    }

    /// The caller holds `Ledger::books`.
    pub(super) fn keep(&self, key: &Key, held: &Held, bearing: Bearing) -> Stored {
        let has_roster = self.with_roster(key, |roster| match bearing {
            Bearing::Outdated => roster.doubt(key),
            _ if held.has_value() => roster.settle(key),
            _ => roster.strike(key),
        });
        let is_tombstone = !held.has_value() && held.expires() == held.written();
        if is_tombstone {
            self.remove(key);
            return Ok(());
        }
        self.store.insert(held.clone());
        if !self.store.peek(self.ledger.id, key).is_some_and(|kept| kept.is(held)) {
            self.forget(key);
            return Err(NotStored::TooLarge);
        }
        // An index's key that was remembered as absent is so no longer.
        held.aliases().keys.iter().for_each(|alias| self.remove(alias));
        if !key.is_auxiliary() {
            self.rank(key, bearing == Bearing::BeingListed || has_roster.is_some());
        }
        Ok(())
    }

    fn rank(&self, key: &Key, is_listed: bool) {
        match &*self.ledger.cap.load() {
            Some(cap) if is_listed && !cap.bound.binds_lists => cap.remove(key),
            Some(cap) => {
                for evicted in cap.admit(key) {
                    self.store.remove(self.ledger.id, &evicted);
                    self.ledger.note_loss();
                }
            }
            None => {}
        }
    }

    /// Removes an entry whose key may still have a value.
    fn forget(&self, key: &Key) {
        self.remove(key);
        self.with_roster(key, |roster| roster.doubt(key));
    }

    pub(super) fn remove(&self, key: &Key) {
        self.store.remove(self.ledger.id, key);
        if let Some(cap) = &*self.ledger.cap.load() {
            cap.remove(key);
        }
    }
}
