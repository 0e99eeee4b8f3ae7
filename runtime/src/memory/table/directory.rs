//! From hashes to slots, by extendible hashing: a full part splits in two, so no insertion rehashes much.

use hashbrown::HashTable;

use super::slabs::Slot;

/// Three quarters of 2,048 buckets, which leaves room for the marks that removals leave.
const PART_SIZE: usize = 1536;
/// Only a flood of equal hashes would split a part further. It grows instead.
const MAX_DEPTH: u32 = 24;

/// A place in the order of hashes. A record keeps its position however the table changes.
pub fn position(hash: u64) -> u32 {
    // A part uses the lowest bits and the highest seven.
    (hash >> 24) as u32
}

/// The slots of a table's records, in parts that each cover a range of positions.
pub struct Directory {
    /// The part for each value of a position's first `depth` bits.
    routes: Vec<u32>,
    depth: u32,
    parts: Vec<Part>,
}

/// The slots whose positions agree in their first `depth` bits.
#[derive(Default)]
struct Part {
    depth: u32,
    slots: HashTable<Slot>,
}

impl Default for Directory {
    fn default() -> Self {
        Self { routes: vec![0], depth: 0, parts: vec![Part::default()] }
    }
}

impl Directory {
    #[inline]
    pub fn find(&self, hash: u64, mut is_match: impl FnMut(Slot) -> bool) -> Option<Slot> {
        self.parts[self.part_at(position(hash))].slots.find(hash, |&slot| is_match(slot)).copied()
    }

    pub fn insert(&mut self, hash: u64, slot: Slot, hash_of: impl Fn(&Slot) -> u64) {
        let Part { depth, slots } = self.part_mut(hash);
        if slots.len() >= PART_SIZE && *depth < MAX_DEPTH {
            self.split(position(hash), &hash_of);
        }
        let slots = &mut self.part_mut(hash).slots;
        // Left alone, a part that removals have littered would double.
        if slots.len() == slots.capacity() && (PART_SIZE / 2..=PART_SIZE).contains(&slots.len()) {
            *slots = table_of(std::mem::take(slots), &hash_of);
        }
        slots.insert_unique(hash, slot, hash_of);
    }

    pub fn remove(&mut self, hash: u64, slot: Slot) {
        if let Ok(found) = self.part_mut(hash).slots.find_entry(hash, |&known| known == slot) {
            found.remove();
        }
    }

    pub fn relocate(&mut self, hash: u64, from: Slot, to: Slot) {
        if let Some(slot) = self.part_mut(hash).slots.find_mut(hash, |&known| known == from) {
            *slot = to;
        }
    }

    /// The slots of the part that covers a position, and where the next part begins.
    pub fn part(&self, position: u32) -> (impl Iterator<Item = Slot>, Option<u32>) {
        let Part { depth, slots } = &self.parts[self.part_at(position)];
        (slots.iter().copied(), (position | u32::MAX >> depth).checked_add(1))
    }

    /// Frees the room of a part that has lost most of its slots.
    pub fn shrink_part(&mut self, position: u32, hash_of: impl Fn(&Slot) -> u64) {
        let part = self.part_at(position);
        let slots = &mut self.parts[part].slots;
        slots.shrink_to(slots.len() * 3 / 2, hash_of);
    }

    #[inline]
    fn part_at(&self, position: u32) -> usize {
        self.routes[prefix(position, self.depth)] as usize
    }

    fn part_mut(&mut self, hash: u64) -> &mut Part {
        let part = self.part_at(position(hash));
        &mut self.parts[part]
    }

    fn split(&mut self, at: u32, hash_of: impl Fn(&Slot) -> u64) {
        let part = self.part_at(at);
        let depth = self.parts[part].depth + 1;
        if depth > self.depth {
            self.routes = self.routes.iter().flat_map(|&part| [part; 2]).collect();
            self.depth = depth;
        }
        let (lower, upper): (Vec<_>, Vec<_>) = (self.parts[part].slots.iter())
            .partition(|slot| prefix(position(hash_of(slot)), depth) & 1 == 0);
        let span = 1 << (self.depth - depth);
        self.routes[(prefix(at, depth) | 1) * span..][..span].fill(self.parts.len() as u32);
        self.parts[part] = Part { depth, slots: table_of(lower, &hash_of) };
        self.parts.push(Part { depth, slots: table_of(upper, &hash_of) });
    }
}

#[inline]
fn prefix(position: u32, bits: u32) -> usize {
    (u64::from(position) >> (u32::BITS - bits)) as usize
}

fn table_of(
    slots: impl IntoIterator<Item = Slot>,
    hash_of: impl Fn(&Slot) -> u64,
) -> HashTable<Slot> {
    let mut table = HashTable::with_capacity(PART_SIZE);
    for slot in slots {
        table.insert_unique(hash_of(&slot), slot, &hash_of);
    }
    table
}
