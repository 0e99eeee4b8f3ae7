//! The entries of all caches, under one bound in bytes.

use std::cell::Cell;
use std::hash::{BuildHasher, Hash, Hasher};

use parking_lot::RwLock;
use quick_cache::unsync::Cache;
use quick_cache::{DefaultHashBuilder, Equivalent, Lifecycle, Weighter};

use super::MemoryEntry;
use crate::model::Key;

/// An entry holds its own key, so a table is a set of entries. The crate's concurrent table would
/// cost each of them 16 bytes more, for a way of loading that is not used here.
type Table = Cache<Slot, (), BySize, DefaultHashBuilder, NoteLosses>;

/// Sharded tables of entries, each evicting by size.
pub struct Store {
    shards: Box<[Shard]>,
    hasher: foldhash::fast::RandomState,
}

/// Apart from its neighbours, so that two cores do not fight over one cache line.
#[repr(align(128))]
struct Shard(RwLock<Table>);

impl Store {
    pub fn new(max_size: usize, max_value_size: usize) -> Self {
        // An entry must fit in one shard, with room to spare.
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let count = 1 << (max_size / max_value_size / 4).clamp(1, cores * 8).ilog2();
        let table = || {
            Table::with(
                (max_size / count) as u64,
                BySize,
                DefaultHashBuilder::default(),
                NoteLosses,
            )
        };
        Self {
            shards: (0..count).map(|_| Shard(table().into())).collect(),
            hasher: Default::default(),
        }
    }

    /// Counts as a use.
    pub fn get(&self, cache: u32, key: &Key) -> Option<MemoryEntry> {
        let probe = Probe::new(cache, key);
        self.table(probe.name).read().get(&probe)?;
        probe.found.into_inner()
    }

    pub fn peek(&self, cache: u32, key: &Key) -> Option<MemoryEntry> {
        let probe = Probe::new(cache, key);
        self.table(probe.name).read().peek(&probe)?;
        probe.found.into_inner()
    }

    /// One that is too large is dropped, along with the one that it replaces.
    pub fn insert(&self, cached: MemoryEntry) {
        cached.state().count_in(&cached);
        let (slot, mut evicted) = (Slot(cached), Vec::new());
        self.table(slot.name()).write().insert_with_lifecycle(slot, (), &mut evicted);
    }

    pub fn remove(&self, cache: u32, key: &Key) {
        let probe = Probe::new(cache, key);
        let removed = self.table(probe.name).write().remove(&probe);
        if let Some((Slot(cached), ())) = removed {
            cached.state().count_out(&cached);
        }
    }

    pub fn retain(&self, keep: impl Fn(&MemoryEntry) -> bool) {
        for Shard(table) in &self.shards {
            table.write().retain(|Slot(cached), ()| {
                let is_kept = keep(cached);
                if !is_kept {
                    cached.state().count_out(cached);
                }
                is_kept
            });
        }
    }

    /// Each shard as it was when the walk came to it.
    pub fn iter(&self) -> impl Iterator<Item = MemoryEntry> {
        self.shards.iter().flat_map(|Shard(table)| {
            Vec::from_iter(table.read().iter().map(|(Slot(cached), ())| cached.clone()))
        })
    }

    fn table(&self, name: (u32, &[u8])) -> &RwLock<Table> {
        &self.shards[self.hasher.hash_one(name) as usize & (self.shards.len() - 1)].0
    }
}

/// An entry in a table, which is its own key.
struct Slot(MemoryEntry);

impl Slot {
    fn name(&self) -> (u32, &[u8]) {
        (self.0.state().id, self.0.key_bytes())
    }
}

impl PartialEq for Slot {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl Eq for Slot {}

impl Hash for Slot {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.name().hash(hasher);
    }
}

/// Keeps the slot that it matches, as the table itself answers only with values.
struct Probe<'a> {
    name: (u32, &'a [u8]),
    found: Cell<Option<MemoryEntry>>,
}

impl<'a> Probe<'a> {
    fn new(cache: u32, key: &'a Key) -> Self {
        Self { name: (cache, key.as_str().as_bytes()), found: Cell::new(None) }
    }
}

impl Hash for Probe<'_> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.name.hash(hasher);
    }
}

impl Equivalent<Slot> for Probe<'_> {
    fn equivalent(&self, slot: &Slot) -> bool {
        slot.0.prefetch();
        let is_match = self.name == slot.name();
        if is_match {
            self.found.set(Some(slot.0.clone()));
        }
        is_match
    }
}

/// Weighs an entry in bytes.
#[derive(Clone)]
struct BySize;

impl Weighter<Slot, ()> for BySize {
    fn weight(&self, Slot(cached): &Slot, (): &()) -> u64 {
        cached.weight()
    }
}

/// Tells a cache of the entries that are evicted from it.
#[derive(Clone)]
struct NoteLosses;

impl Lifecycle<Slot, ()> for NoteLosses {
    /// The evicted and replaced entries, which are freed once the store's lock is released.
    type RequestState = Vec<MemoryEntry>;

    fn on_evict(&self, evicted: &mut Vec<MemoryEntry>, Slot(cached): Slot, (): ()) {
        cached.state().count_out(&cached);
        cached.state().note_loss();
        evicted.push(cached);
    }
}
