//! A hash table of byte records that evicts, holds no gaps, and never pauses for long.
//!
//! It is our own because a library's table keeps each entry in an allocation of its own. For 100-byte values that
//! takes more memory than Redis does, and once the sizes shift, a few survivors pin every page that they lie in.
//! Here a record's neighbour moves into its place, so the table occupies what it counts.

mod directory;
mod ghosts;
mod queues;
mod ranking;
mod slab;
mod slabs;
#[cfg(test)]
mod tests;

use directory::Directory;
pub use directory::position;
use queues::{Queue, Rank};
use ranking::Ranking;
use slabs::Slabs;
pub use slabs::Slot;

use crate::model::Cost;

const RANK: usize = size_of::<Rank>();
/// A slot and its control byte, in a part that is at its emptiest after a split.
const DIRECTORY_PER_RECORD: usize = 14;

/// What a table must know of its records' payloads. A payload may have padding after it.
pub trait Layout {
    const SMALLEST: usize;
    const LARGEST: usize;

    fn hash(payload: &[u8]) -> u64;

    /// In the unit of the table's capacity.
    fn weight(payload: &[u8]) -> usize;
}

/// A record that is to be stored.
#[derive(Clone, Copy)]
pub struct Incoming {
    pub hash: u64,
    /// Of its payload.
    pub size: usize,
    /// What [`Layout::weight`] will say of it.
    pub weight: usize,
    pub cost: Cost,
}

/// How a record has been used.
#[derive(Clone, Copy)]
pub struct Usage {
    /// Lately, up to three.
    pub uses: u8,
    /// In uses of other records since its last.
    pub idle_time: u32,
    pub cost: Cost,
}

/// Records that are found by a hash, and ranked for eviction.
pub struct Table<L> {
    slabs: Slabs,
    directory: Directory,
    ranking: Ranking<L>,
    len: usize,
}

/// All the bytes that a payload of this size costs its table.
pub fn footprint(size: usize) -> usize {
    Slabs::rounded(RANK + size) + DIRECTORY_PER_RECORD + ghosts::SIZE_PER_RECORD
}

/// The bytes that will follow a payload of this size.
pub fn padding(size: usize) -> usize {
    Slabs::rounded(RANK + size) - RANK - size
}

fn hash_at<L: Layout>(slabs: &Slabs, slot: Slot) -> u64 {
    L::hash(&slabs.get(slot)[RANK..])
}

fn weight_at<L: Layout>(slabs: &Slabs, slot: Slot) -> usize {
    L::weight(&slabs.get(slot)[RANK..])
}

impl<L: Layout> Default for Table<L> {
    fn default() -> Self {
        let slabs = Slabs::new(RANK + L::SMALLEST, RANK + L::LARGEST);
        Self { slabs, directory: Directory::default(), ranking: Ranking::default(), len: 0 }
    }
}

impl<L: Layout> Table<L> {
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn find(&self, hash: u64, is_match: impl Fn(&[u8]) -> bool) -> Option<Slot> {
        self.directory.find(hash, |slot| is_match(self.payload(slot)))
    }

    /// Has the processor fetch the record that this hash is likely to find, and does not wait for it.
    #[inline]
    pub fn prefetch(&self, hash: u64) {
        self.directory.find(hash, |_| true).inspect(|&slot| self.slabs.prefetch(slot));
    }

    #[inline]
    pub fn payload(&self, slot: Slot) -> &[u8] {
        &self.slabs.get(slot)[RANK..]
    }

    /// The caller must change neither its hash nor its weight.
    #[inline]
    pub fn payload_mut(&mut self, slot: Slot) -> &mut [u8] {
        &mut self.slabs.get_mut(slot)[RANK..]
    }

    /// Counts a use, and gives what [`payload_mut`](Self::payload_mut) does.
    #[inline]
    pub fn note_use(&mut self, slot: Slot) -> &mut [u8] {
        let record = self.slabs.get_mut(slot);
        self.ranking.note_use(Rank::of_mut(record));
        &mut record[RANK..]
    }

    /// Counts a look-up that found nothing. Nobody may go on to store the key, and it still tells what was lost.
    pub fn note_miss(&mut self, hash: u64) {
        let usual_weight = self.ranking.weight() / self.len.max(1);
        self.ranking.note_miss(&mut self.slabs, hash, usual_weight);
    }

    pub fn usage(&self, slot: Slot) -> Usage {
        let rank = Rank::of(self.slabs.get(slot));
        Usage {
            uses: rank.uses(),
            idle_time: self.ranking.idle_time(rank.last_use),
            cost: rank.cost(),
        }
    }

    /// Makes room for a record, and gives its slot, whose payload `fill` has written. It takes the place and the
    /// rank of `old`. Each payload that is evicted is shown to `on_evict`.
    #[inline]
    pub fn put(
        &mut self,
        old: Option<Slot>,
        new: Incoming,
        capacity: usize,
        fill: impl FnOnce(&mut [u8]),
        on_evict: impl FnMut(&[u8]),
    ) -> Slot {
        let is_alike = |&slot: &Slot| {
            let payload = self.payload(slot);
            RANK + payload.len() == Slabs::rounded(RANK + new.size)
                && L::weight(payload) == new.weight
        };
        if let Some(slot) = old.filter(is_alike) {
            fill(self.payload_mut(slot));
            self.set_cost(slot, new.cost);
            return slot;
        }
        let mut rank = match old {
            Some(slot) => self.take_out(slot),
            None => self.ranking.admit(&mut self.slabs, new.hash, new.weight, capacity),
        };
        rank.set_cost(new.cost);
        self.ranking.costs.add(new.cost);
        self.evict_down_to(capacity.saturating_sub(new.weight), on_evict);
        let slot = self.slabs.push(RANK + new.size);
        *Rank::of_mut(self.slabs.get_mut(slot)) = rank;
        fill(self.payload_mut(slot));
        self.ranking.queues.push(&mut self.slabs, slot, new.weight, rank.queue());
        self.directory.insert(new.hash, slot, |&slot| hash_at::<L>(&self.slabs, slot));
        self.len += 1;
        slot
    }

    #[inline]
    pub fn set_cost(&mut self, slot: Slot, cost: Cost) {
        let rank = Rank::of_mut(self.slabs.get_mut(slot));
        if rank.cost() != cost {
            self.ranking.costs.remove(rank.cost());
            self.ranking.costs.add(cost);
            rank.set_cost(cost);
        }
    }

    /// Another record may move to this slot.
    pub fn remove(&mut self, slot: Slot) {
        self.take_out(slot);
    }

    /// The record that has been in its queue for longest. One in probation comes first.
    pub fn oldest(&self) -> Option<Slot> {
        let queues = &self.ranking.queues;
        queues.oldest(Queue::Probation).or(queues.oldest(Queue::Main))
    }

    /// Puts a record behind all the others.
    pub fn make_newest(&mut self, slot: Slot) {
        self.ranking.requeue(&mut self.slabs, slot, Queue::Main);
    }

    /// The slots of the part that covers a [`position`], and where the next part begins. They are in an
    /// order in which they can be removed.
    pub fn part(&self, position: u32) -> (Vec<Slot>, Option<u32>) {
        let (slots, next) = self.directory.part(position);
        let mut slots = Vec::from_iter(slots);
        // A removal moves only the last record of a slab.
        slots.sort_unstable_by(|one, other| other.cmp(one));
        (slots, next)
    }

    /// Frees the bookkeeping that removals have left idle in this part.
    pub fn shrink_part(&mut self, position: u32) {
        self.directory.shrink_part(position, |&slot| hash_at::<L>(&self.slabs, slot));
        self.ranking.ghosts.shrink(self.len);
    }

    /// Gives back the pages of removed records, if they come to more than `allowed` bytes.
    pub fn trim(&mut self, allowed: usize) {
        self.slabs.trim(allowed);
    }

    fn evict_down_to(&mut self, weight: usize, mut on_evict: impl FnMut(&[u8])) {
        while (self.ranking.weight() > weight || self.len >= self.slabs.max_len())
            && let Some(victim) = self.ranking.choose_victim(&mut self.slabs, self.len)
        {
            on_evict(self.payload(victim));
            self.take_out(victim);
        }
    }

    fn take_out(&mut self, slot: Slot) -> Rank {
        let (rank, weight) = (*Rank::of(self.slabs.get(slot)), weight_at::<L>(&self.slabs, slot));
        self.directory.remove(hash_at::<L>(&self.slabs, slot), slot);
        self.ranking.queues.unlink(&mut self.slabs, slot, weight);
        if let Some(from) = self.slabs.swap_remove(slot) {
            self.directory.relocate(hash_at::<L>(&self.slabs, slot), from, slot);
            self.ranking.queues.relocate(&mut self.slabs, slot);
        }
        self.ranking.costs.remove(rank.cost());
        self.len -= 1;
        rank
    }
}
