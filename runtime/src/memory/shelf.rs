//! One cache's entries in memory.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::cap::EntryCap;
use super::{Held, Ledger, Slot, SlotRef, Stamp, Store, Ticket};
use crate::model::{Entry, Key, NotStored, Selection, Settings, Stored, Strength};

#[derive(Clone)]
pub struct Shelf {
    store: Arc<Store>,
    pub(super) ledger: Arc<Ledger>,
}

impl Shelf {
    pub(super) fn new(store: Arc<Store>, ledger: Arc<Ledger>) -> Self {
        Self { store, ledger }
    }

    /// The entry, expired or not, unless it is hard-invalidated. Counts as a use.
    pub fn get(&self, key: &Key) -> Option<Arc<Held>> {
        let held = self.store.get(&self.slot(key))?;
        if let Some(cap) = &*self.ledger.cap.load() {
            cap.note_hit(key);
        }
        self.ledger.still_holds(key, &held).then_some(held)
    }

    /// Like [`get`](Self::get), without counting as a use.
    pub fn peek(&self, key: &Key) -> Option<Arc<Held>> {
        self.store.peek(&self.slot(key)).filter(|held| self.ledger.still_holds(key, held))
    }

    /// Every entry, in no order. This walks the whole store.
    pub fn entries(&self) -> impl Iterator<Item = (Key, Arc<Held>)> {
        let own = self.store.iter().filter(|(slot, _)| slot.shelf == self.ledger.id);
        own.map(|(slot, held)| (slot.key, held))
            .filter(|(key, held)| self.ledger.still_holds(key, held))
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

    /// Voids the tickets out for a key, and removes its entry unless `keep`. Returns whether it did.
    pub fn retain(&self, key: &Key, keep: impl FnOnce(&Entry) -> bool) -> bool {
        self.change(key, |_| {
            self.peek(key).filter(|held| !keep(held)).map(|_| self.remove(key)).is_some()
        })
    }

    pub fn invalidate(&self, selection: &Selection, strength: Strength) {
        match (selection, strength) {
            (Selection::Region(region), _) => self.ledger.cut_off(region, strength),
            (Selection::Entry(key), Strength::Hard) => self.change(key, |_| self.remove(key)),
            (Selection::Entry(key), Strength::Soft) => self.change(key, |_| {
                self.peek(key).inspect(|held| held.soft_invalidate());
            }),
        }
    }

    pub fn configure(&self, settings: &Settings) {
        let grace_ms = settings.grace().as_millis().try_into().unwrap_or(u64::MAX);
        self.ledger.grace_ms.store(grace_ms, Relaxed);
        if self.ledger.cap.load().as_ref().map(|cap| cap.limit) == settings.max_entries {
            return;
        }
        self.ledger.cap.store(settings.max_entries.map(|limit| Arc::new(EntryCap::new(limit))));
        for (key, _) in self.entries() {
            let _changes = self.ledger.loading.lock();
            self.rank(&key);
        }
    }

    /// The number of entries and their size in bytes, with those that await the sweep.
    pub fn usage(&self) -> (u64, u64) {
        (self.ledger.entries.load(Relaxed), self.ledger.bytes.load(Relaxed))
    }

    fn change<T>(&self, key: &Key, apply: impl FnOnce(Stamp) -> T) -> T {
        let mut loading = self.ledger.loading.lock();
        let stamp = self.ledger.next_stamp();
        if let Some(key) = loading.get_mut(key) {
            key.changed = stamp;
        }
        apply(stamp)
    }

    /// The caller holds `Ledger::loading`.
    pub(super) fn put(&self, key: &Key, entry: Option<Entry>, as_of: Stamp) -> Stored {
        let Some(entry) = entry else {
            self.remove(key);
            return Ok(());
        };
        self.keep(key, &self.wrap(key, entry, as_of))
    }

    pub(super) fn wrap(&self, key: &Key, entry: Entry, as_of: Stamp) -> Arc<Held> {
        Arc::new(Held::new(key, entry, self.ledger.clone(), as_of))
    }

    /// The caller holds `Ledger::loading`.
    pub(super) fn keep(&self, key: &Key, held: &Arc<Held>) -> Stored {
        self.store.insert(Slot { shelf: self.ledger.id, key: key.clone() }, held.clone());
        if !self.store.peek(&self.slot(key)).is_some_and(|kept| Arc::ptr_eq(&kept, held)) {
            self.remove(key);
            return Err(NotStored::TooLarge);
        }
        self.rank(key);
        Ok(())
    }

    fn rank(&self, key: &Key) {
        if let Some(cap) = &*self.ledger.cap.load() {
            for evicted in cap.admit(key) {
                self.store.remove(&self.slot(&evicted));
            }
        }
    }

    fn remove(&self, key: &Key) {
        self.store.remove(&self.slot(key));
        if let Some(cap) = &*self.ledger.cap.load() {
            cap.remove(key);
        }
    }

    fn slot<'a>(&self, key: &'a Key) -> SlotRef<'a> {
        SlotRef { shelf: self.ledger.id, key }
    }
}
