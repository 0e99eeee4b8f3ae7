//! The entries of all caches, under one bound in bytes.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::entry::{EntryView, MemoryEntry};
use super::overhead::Overhead;
use super::record::{self, Name, Record};
use super::shard::{Arrival, Discarded, Shard};
use super::state::CacheState;
use super::table::{Layout, Slot, Usage, position};
use super::tenants::Tenants;
use crate::model::{Key, Life, Stored};

/// A smaller shard would lose too much to the half-used last page of each size of record.
const SMALLEST_SHARD: usize = 16 << 20;
/// A larger one could hold more small records than its table can name.
const LARGEST_SHARD: usize = 512 << 20;
const SHARD_BITS: u32 = 12;

/// A place in the order in which a walk meets entries: a shard, above a position in it.
pub type Cursor = u64;

/// Shards of entries, each of which evicts to stay within its share of the bound.
pub struct Store {
    shards: Box<[Padded]>,
    shard_size: usize,
    pub tenants: Tenants,
    pub overhead: Arc<Overhead>,
}

/// Apart from its neighbours, so that two cores do not fight over one cache line.
#[repr(align(128))]
struct Padded(Mutex<Shard>);

impl Store {
    pub fn new(max_size: usize, max_value_size: usize) -> Self {
        // An entry must fit in one shard, with room to spare.
        let smallest = max_value_size.saturating_mul(4).max(SMALLEST_SHARD);
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let wanted = 1 << (max_size / smallest).clamp(1, cores * 8).ilog2();
        let needed = max_size.div_ceil(LARGEST_SHARD.max(smallest)).next_power_of_two();
        let count = needed.max(wanted).min(1 << SHARD_BITS);
        let shard_size = max_size / count;
        Self {
            shards: (0..count).map(|_| Padded(Shard::new(shard_size).into())).collect(),
            shard_size,
            tenants: Tenants::default(),
            overhead: Arc::default(),
        }
    }

    /// Shows the entry, unless it is hard-invalidated. Counts as a use.
    #[inline]
    pub fn read<T>(
        &self,
        state: &CacheState,
        key: &Key,
        read: impl FnOnce(&EntryView) -> Option<T>,
    ) -> Option<T> {
        let (name, hash) = (state.name(key), state.name(key).hash());
        let mut shard = self.lock(hash);
        let result = match shard.find(hash, name) {
            Some(slot) => {
                let mut view = shard.use_and_view(slot);
                if state.still_holds(&mut view) { read(&view) } else { None }
            }
            None => {
                shard.table.note_miss(hash);
                None
            }
        };
        drop(shard);
        state.cap.note_read(hash);
        result
    }

    #[inline]
    pub fn prefetch(&self, name: Name) {
        let hash = name.hash();
        self.lock(hash).table.prefetch(hash);
    }

    /// Like [`read`](Self::read), without counting as a use.
    pub fn peek<T>(
        &self,
        state: &CacheState,
        key: &Key,
        read: impl FnOnce(&mut EntryView) -> T,
    ) -> Option<T> {
        let (name, hash) = (state.name(key), state.name(key).hash());
        let mut shard = self.lock(hash);
        let slot = shard.find(hash, name)?;
        let mut view = shard.view(slot);
        state.still_holds(&mut view).then(|| read(&mut view))
    }

    /// Replacing an entry counts as a use. One that is too large is dropped, along with the one that it replaces.
    #[inline]
    pub fn insert(&self, state: &CacheState, key: &Key, entry: &MemoryEntry) -> Stored {
        let extras_weight =
            entry.extras.as_ref().map_or(0, |extras| extras.weigh(key.as_str().len()));
        let (name, hash, mut discarded) =
            (state.name(key), state.name(key).hash(), Discarded::new());
        let mut shard = self.lock(hash);
        let old = shard.find(hash, name).inspect(|&slot| _ = shard.table.note_use(slot));
        let arrival = Arrival { state, key, hash, entry, extras_weight };
        shard.put(old, arrival, self.capacity(), &self.tenants, &mut discarded)
    }

    /// Changes the life of the entry that is there.
    pub fn amend(&self, state: &CacheState, key: &Key, change: impl FnOnce(&mut Life)) {
        let (name, hash, mut discarded) =
            (state.name(key), state.name(key).hash(), Discarded::new());
        let mut shard = self.lock(hash);
        let Some(slot) = shard.find(hash, name) else { return };
        let view = shard.view(slot);
        let mut life = view.life();
        change(&mut life);
        if !record::set_life(view.payload, &life) {
            let extras_weight = view.record().extras().map_or(0, |extras| extras.weight as usize);
            let mut entry = view.to_owned();
            entry.life = life;
            let arrival = Arrival { state, key, hash, entry: &entry, extras_weight };
            if shard
                .put(Some(slot), arrival, self.capacity(), &self.tenants, &mut discarded)
                .is_err()
            {
                state.note_loss();
            }
        }
    }

    pub fn remove(&self, state: &CacheState, key: &Key) {
        let name = state.name(key);
        self.remove_where(state, name.hash(), |payload| Record(payload).name() == name);
    }

    /// Removes an entry that its cache's cap knows only by its hash.
    pub fn evict(&self, state: &CacheState, hash: u64) {
        self.remove_where(state, hash, |payload| {
            Record(payload).name().cache == state.id && Record::hash(payload) == hash
        });
        state.note_loss();
    }

    /// Shows one cache's entries in the part at `cursor`, each with its own cursor. Returns where the next part begins.
    pub fn visit_part(
        &self,
        state: &CacheState,
        cursor: Cursor,
        mut visit: impl FnMut(&EntryView, Cursor, Usage),
    ) -> Option<Cursor> {
        self.in_part(cursor, |shard, slots| {
            for &slot in slots {
                let (usage, mut view) = (shard.table.usage(slot), shard.view(slot));
                if view.record().name().cache == state.id && state.still_holds(&mut view) {
                    let own = position(view.record().name().hash());
                    visit(&view, cursor >> u32::BITS << u32::BITS | u64::from(own), usage);
                }
            }
        })
    }

    /// Removes the entries in the part at `cursor` that are not to be kept. Returns where the next part begins.
    pub fn sweep_part(
        &self,
        cursor: Cursor,
        keep: impl Fn(&CacheState, &mut EntryView) -> bool,
    ) -> Option<Cursor> {
        let mut discarded = Discarded::new();
        self.in_part(cursor, |shard, slots| {
            let mut last: Option<Arc<CacheState>> = None;
            for &slot in slots {
                let mut view = shard.view(slot);
                let id = view.record().name().cache;
                last.take_if(|state| state.id != id);
                let state = last.get_or_insert_with(|| self.tenants.get(id));
                if !keep(state, &mut view) {
                    shard.remove(slot, state, &mut discarded);
                }
            }
            shard.table.shrink_part(cursor as u32);
            if cursor as u32 == 0 {
                shard.shrink_extras();
            }
        })
    }

    fn in_part(&self, cursor: Cursor, work: impl FnOnce(&mut Shard, &[Slot])) -> Option<Cursor> {
        let index = (cursor >> u32::BITS) as usize;
        let mut shard = self.shards.get(index)?.0.lock();
        let (slots, next) = shard.table.part(cursor as u32);
        work(&mut shard, &slots);
        // A reader that waits gets its turn before the next part.
        MutexGuard::unlock_fair(shard);
        let next = ((index as u64) << u32::BITS) + next.map_or(1 << u32::BITS, u64::from);
        (next >> u32::BITS < self.shards.len() as u64).then_some(next)
    }

    fn remove_where(&self, state: &CacheState, hash: u64, is_match: impl Fn(&[u8]) -> bool) {
        let mut discarded = Discarded::new();
        let mut shard = self.lock(hash);
        if let Some(slot) = shard.table.find(hash, is_match) {
            shard.remove(slot, state, &mut discarded);
        }
    }

    /// What one shard's entries may weigh now.
    fn capacity(&self) -> usize {
        let overhead = self.overhead.bytes() >> self.shards.len().ilog2();
        self.shard_size - overhead.min(self.shard_size / 2)
    }

    #[inline]
    fn lock(&self, hash: u64) -> MutexGuard<'_, Shard> {
        // These bits are no part of a position.
        self.shards[(hash >> SHARD_BITS) as usize & (self.shards.len() - 1)].0.lock()
    }
}
