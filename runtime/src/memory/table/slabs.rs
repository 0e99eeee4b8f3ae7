//! Records of any size, each in the slab of its size class.

use bytemuck::{Pod, Zeroable};
use prefetch_index::prefetch_index;

use super::slab::Slab;

/// Sizes up to this are rounded to `FINE_STEP`. Larger ones have `STEPS` classes in each doubling.
const FINE_LIMIT: usize = 256;
const FINE_STEP: usize = 4;
const STEPS: usize = 8;
const CACHE_LINE: usize = 64;
/// The processor follows a longer copy by itself.
const MAX_PREFETCH: usize = 2048;

/// Where a record is: its index in its slab, above its class. A removal may move any other record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(transparent)]
pub struct Slot(u32);

impl Slot {
    pub const NONE: Self = Self(u32::MAX);
}

/// A slab for each size class.
pub struct Slabs {
    slabs: Vec<Slab>,
    first_class: usize,
    class_bits: u32,
    slack: usize,
}

impl Slabs {
    /// For records of `smallest` to `largest` bytes. The fewer the classes, the more records a slot can name.
    pub fn new(smallest: usize, largest: usize) -> Self {
        let first_class = class_of(smallest);
        let classes = class_of(largest) - first_class + 1;
        let class_bits = classes.next_power_of_two().ilog2();
        Self { slabs: Vec::new(), first_class, class_bits, slack: 0 }
    }

    /// How many records a slot can name, whatever their sizes.
    pub fn max_len(&self) -> usize {
        (u32::MAX >> self.class_bits) as usize
    }

    /// The size of the record that holds this many bytes.
    pub fn rounded(size: usize) -> usize {
        size_of_class(class_of(size))
    }

    #[inline]
    pub fn get(&self, slot: Slot) -> &[u8] {
        let (slab, index) = self.split(slot);
        self.slabs[slab].get(index)
    }

    #[inline]
    pub fn get_mut(&mut self, slot: Slot) -> &mut [u8] {
        let (slab, index) = self.split(slot);
        self.slabs[slab].get_mut(index)
    }

    /// Asks for the start of a record all at once. A hit spends most of its time waiting for that.
    #[inline]
    pub fn prefetch(&self, slot: Slot) {
        let record = self.get(slot);
        (0..record.len().min(MAX_PREFETCH))
            .step_by(CACHE_LINE)
            .for_each(|offset| prefetch_index(record, offset));
    }

    /// Adds a record of arbitrary bytes.
    pub fn push(&mut self, size: usize) -> Slot {
        let slab = class_of(size) - self.first_class;
        let missing = self.first_class + self.slabs.len()..=self.first_class + slab;
        self.slabs.extend(missing.map(|class| Slab::new(size_of_class(class))));
        let index = self.change(slab, Slab::push);
        self.join(slab, index)
    }

    /// Returns where the record that has taken its place was, if one has.
    pub fn swap_remove(&mut self, slot: Slot) -> Option<Slot> {
        let (slab, index) = self.split(slot);
        let moved = self.change(slab, |slab| slab.swap_remove(index))?;
        Some(self.join(slab, moved))
    }

    /// Gives back the pages of removed records, if they come to more than `allowed` bytes.
    pub fn trim(&mut self, allowed: usize) {
        if self.slack > allowed {
            self.slabs.iter_mut().for_each(Slab::trim);
            self.slack = 0;
        }
    }

    fn change<T>(&mut self, slab: usize, change: impl FnOnce(&mut Slab) -> T) -> T {
        let slab = &mut self.slabs[slab];
        self.slack -= slab.slack();
        let result = change(slab);
        self.slack += slab.slack();
        result
    }

    #[inline]
    fn split(&self, Slot(slot): Slot) -> (usize, usize) {
        (slot as usize & ((1 << self.class_bits) - 1), slot as usize >> self.class_bits)
    }

    fn join(&self, slab: usize, index: usize) -> Slot {
        Slot((index << self.class_bits | slab) as u32)
    }
}

fn class_of(size: usize) -> usize {
    if size <= FINE_LIMIT {
        return size.div_ceil(FINE_STEP);
    }
    let doublings = ((size - 1) / FINE_LIMIT).ilog2();
    let floor = FINE_LIMIT << doublings;
    FINE_LIMIT / FINE_STEP + doublings as usize * STEPS + (size - floor).div_ceil(floor / STEPS)
}

fn size_of_class(class: usize) -> usize {
    let Some(coarse) = class.checked_sub(FINE_LIMIT / FINE_STEP) else { return class * FINE_STEP };
    (FINE_LIMIT / STEPS * (STEPS + coarse % STEPS)) << (coarse / STEPS)
}
