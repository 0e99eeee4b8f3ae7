//! Unique indexes. An alias is listed for just as long as an entry that has it is in memory.

use std::collections::hash_map::Entry::Occupied;
use std::sync::atomic::Ordering::SeqCst;

use foldhash::HashMap;
use parking_lot::RwLock;
use smallvec::SmallVec;

use super::{Held, Shelf};
use crate::model::{Aliases, Entry, EntryId, Key};

#[derive(Default)]
pub struct Index(RwLock<HashMap<Key, Holders>>);

type Holders = SmallVec<[(Key, EntryId); 1]>;

impl Index {
    pub fn add(&self, key: &Key, aliases: &Aliases, id: EntryId) {
        for alias in &aliases.keys {
            self.0.write().entry(alias.clone()).or_default().push((key.clone(), id));
        }
    }

    pub fn remove(&self, aliases: &Aliases, id: EntryId) {
        for alias in &aliases.keys {
            if let Occupied(mut holders) = self.0.write().entry(alias.clone()) {
                if let Some(position) = holders.get().iter().position(|holder| holder.1 == id) {
                    holders.get_mut().swap_remove(position);
                }
                if holders.get().is_empty() {
                    holders.remove();
                }
            }
        }
    }
}

impl Shelf {
    /// The keys that have had this alias. Their present entries may not.
    pub fn holders(&self, alias: &Key) -> Vec<Key> {
        let holders = self.ledger.index.0.read().get(alias).cloned().unwrap_or_default();
        let mut keys: Vec<_> = holders.into_iter().map(|(key, _)| key).collect();
        keys.sort_unstable();
        keys.dedup();
        keys
    }

    /// Whether nothing has changed since this absence's source was asked. Any change may give a row an alias.
    pub fn is_unchanged_since(&self, held: &Held) -> bool {
        self.ledger.last_change() < held.as_of()
    }

    /// Gives an entry other aliases, unless it has been replaced meanwhile.
    pub fn reindex(&self, key: &Key, held: &Held, aliases: Aliases) {
        let _changes = self.ledger.books.lock();
        if self.peek(key).is_some_and(|present| present.is(held)) {
            // Read first: a soft cut-off is marked on the entry before this moves past it.
            let checked = held.checked().load(SeqCst);
            _ = self.put(key, Some(Entry { aliases, ..held.to_entry() }), checked);
        }
    }
}
