//! Unique indexes. An alias is listed for just as long as an entry that has it is in memory.

use std::collections::hash_map::Entry::Occupied;
use std::hash::BuildHasher;
use std::sync::OnceLock;

use foldhash::HashMap;
use parking_lot::RwLock;
use smallvec::SmallVec;

use super::{MemoryCache, MemoryEntry};
use crate::model::{Aliases, Entry, EntryId, Key};

/// A map that grows moves all its keys at once, so there are many small ones.
const MAPS: usize = 256;

/// The entries that have each alias.
#[derive(Default)]
pub struct Index {
    maps: OnceLock<Box<[Map]>>,
    hasher: foldhash::quality::RandomState,
}

type Map = RwLock<HashMap<Key, Holders>>;

/// The entries that have one alias. Mostly there is one.
type Holders = SmallVec<[(Key, EntryId); 1]>;

impl Index {
    fn map(&self, alias: &Key) -> &Map {
        let maps = self.maps.get_or_init(|| (0..MAPS).map(|_| Map::default()).collect());
        &maps[self.hasher.hash_one(alias) as usize % MAPS]
    }

    pub fn add(&self, key: &Key, aliases: &Aliases, id: EntryId) {
        for alias in &aliases.keys {
            self.map(alias).write().entry(alias.clone()).or_default().push((key.clone(), id));
        }
    }

    pub fn remove(&self, aliases: &Aliases, id: EntryId) {
        for alias in &aliases.keys {
            let mut map = self.map(alias).write();
            if let Occupied(mut holders) = map.entry(alias.clone()) {
                if let Some(position) = holders.get().iter().position(|holder| holder.1 == id) {
                    holders.get_mut().swap_remove(position);
                }
                if holders.get().is_empty() {
                    holders.remove();
                }
            }
            if map.len() < map.capacity() / 4 {
                map.shrink_to_fit();
            }
        }
    }
}

impl MemoryCache {
    /// The keys that have had this alias. Their present entries may not.
    pub fn holders(&self, alias: &Key) -> Vec<Key> {
        let holders = self.state.index.map(alias).read().get(alias).cloned().unwrap_or_default();
        let mut keys: Vec<_> = holders.into_iter().map(|(key, _)| key).collect();
        keys.sort_unstable();
        keys.dedup();
        keys
    }

    /// Whether nothing has changed since this absence's source was asked. Any change may give a row an alias.
    pub fn is_unchanged_since(&self, cached: &MemoryEntry) -> bool {
        self.state.last_change() < cached.as_of()
    }

    /// Gives an entry other aliases, unless it has been replaced meanwhile.
    pub fn reindex(&self, key: &Key, cached: &MemoryEntry, aliases: Aliases) {
        let _changes = self.state.books.lock();
        if let Some(present) = self.peek(key).filter(|present| present.id == cached.id) {
            _ = self.put(key, Some(Entry { aliases, ..present.to_entry() }), present.checked);
        }
    }
}
