//! Unique indexes. An alias is listed for just as long as an entry that has it is in memory.

use std::collections::hash_map::Entry::Occupied;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::RwLock;
use smallvec::SmallVec;

use super::{Held, Shelf};
use crate::model::{Aliases, Entry, EntryId, Key};

#[derive(Default)]
pub struct Index(RwLock<HashMap<Key, Holders>>);

type Holders = SmallVec<[(Key, EntryId); 1]>;

impl Index {
    pub fn add(&self, key: &Key, entry: &Entry) {
        for alias in &entry.aliases.keys {
            self.0.write().entry(alias.clone()).or_default().push((key.clone(), entry.id));
        }
    }

    pub fn remove(&self, entry: &Entry) {
        for alias in &entry.aliases.keys {
            if let Occupied(mut holders) = self.0.write().entry(alias.clone()) {
                let position = holders.get().iter().position(|&(_, id)| id == entry.id);
                position.map(|position| holders.get_mut().swap_remove(position));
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

    /// Whether nothing has changed since this entry's source was asked. Any change may give a row an alias.
    pub fn is_unchanged_since(&self, held: &Held) -> bool {
        self.ledger.last_change() < held.as_of
    }

    /// Gives an entry other aliases, unless it has been replaced meanwhile.
    pub fn reindex(&self, key: &Key, held: &Arc<Held>, aliases: Aliases) {
        let _changes = self.ledger.books.lock();
        if self.peek(key).is_some_and(|present| Arc::ptr_eq(&present, held)) {
            _ = self.put(key, Some(held.with_aliases(aliases)), held.as_of);
        }
    }
}
