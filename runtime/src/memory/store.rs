//! The entries of all shelves, under one bound in bytes.

use std::cell::Cell;
use std::hash::{Hash, Hasher};

use quick_cache::sync::Cache;
use quick_cache::{DefaultHashBuilder, Equivalent, Lifecycle, OptionsBuilder, Weighter};

use super::Held;
use crate::model::Key;

/// An entry holds its own key, so the table is a set of entries.
pub struct Store(Cache<Slot, (), BySize, DefaultHashBuilder, NoteLosses>);

impl Store {
    pub fn new(max_size: usize, max_value_size: usize) -> Result<Self, quick_cache::OptionsError> {
        // An entry must fit in one shard, with room to spare.
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let shards = (max_size / max_value_size / 4).clamp(1, cores * 8);
        let options = OptionsBuilder::new()
            .shards(1 << shards.ilog2())
            .weight_capacity(max_size as u64)
            .build()?;
        Ok(Self(Cache::with_options(options, BySize, DefaultHashBuilder::default(), NoteLosses)))
    }

    /// Counts as a use.
    pub fn get(&self, shelf: u32, key: &Key) -> Option<Held> {
        let probe = Probe::new(shelf, key);
        self.0.get(&probe).and(probe.found.into_inner())
    }

    pub fn peek(&self, shelf: u32, key: &Key) -> Option<Held> {
        let probe = Probe::new(shelf, key);
        self.0.peek(&probe).and(probe.found.into_inner())
    }

    /// One that is too large is dropped, along with the one that it replaces.
    pub fn insert(&self, held: Held) {
        held.ledger().count_in(&held);
        self.0.insert(Slot(held), ());
    }

    pub fn remove(&self, shelf: u32, key: &Key) {
        if let Some((Slot(held), ())) = self.0.remove(&Probe::new(shelf, key)) {
            held.ledger().count_out(&held);
        }
    }

    pub fn retain(&self, keep: impl Fn(&Held) -> bool) {
        self.0.retain(|Slot(held), ()| {
            let is_kept = keep(held);
            if !is_kept {
                held.ledger().count_out(held);
            }
            is_kept
        });
    }

    pub fn iter(&self) -> impl Iterator<Item = Held> {
        self.0.iter().map(|(Slot(held), ())| held)
    }
}

#[derive(Clone)]
struct Slot(Held);

impl Slot {
    fn name(&self) -> (u32, &[u8]) {
        (self.0.ledger().id, self.0.key_bytes())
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
    found: Cell<Option<Held>>,
}

impl<'a> Probe<'a> {
    fn new(shelf: u32, key: &'a Key) -> Self {
        Self { name: (shelf, key.as_str().as_bytes()), found: Cell::new(None) }
    }
}

impl Hash for Probe<'_> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.name.hash(hasher);
    }
}

impl Equivalent<Slot> for Probe<'_> {
    fn equivalent(&self, slot: &Slot) -> bool {
        let is_match = self.name == slot.name();
        if is_match {
            self.found.set(Some(slot.0.clone()));
        }
        is_match
    }
}

#[derive(Clone)]
struct BySize;

impl Weighter<Slot, ()> for BySize {
    fn weight(&self, Slot(held): &Slot, (): &()) -> u64 {
        held.weight()
    }
}

#[derive(Clone)]
struct NoteLosses;

impl Lifecycle<Slot, ()> for NoteLosses {
    /// The evicted and replaced entries, which are freed once the store's lock is released.
    type RequestState = Vec<Held>;

    fn on_evict(&self, evicted: &mut Vec<Held>, Slot(held): Slot, (): ()) {
        held.ledger().count_out(&held);
        held.ledger().note_loss();
        evicted.push(held);
    }
}
