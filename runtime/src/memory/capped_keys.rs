//! The keys that count towards `max_entries`, in the order in which they would go.
//!
//! `adaptive` is the table's own eviction. `lru`, `lfu` and `forget` keep the table in the order of last use, and a
//! full cache shrinks to its `keep_quota` in one pass over it.

use bytemuck::{Pod, Zeroable};
use smallvec::SmallVec;

use super::cap::Bound;
use super::overhead::Charge;
use super::table::{Incoming, Layout, Slot, Table, footprint};
use crate::model::{Cost, Eviction};

/// One write takes a pass this far. Later writes and the sweep finish it.
const KEYS_PER_STEP: usize = 1024;
/// `lfu` tells counts apart up to here.
const MAX_COUNT: u16 = 4095;
const MAX_SLACK: usize = 256 << 10;

/// The hashes of keys whose entries must go.
pub type Victims = SmallVec<[u64; 2]>;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
struct CappedKey {
    hash: u64,
    /// Of its uses, under `lfu`. Otherwise zero.
    count: u16,
}

impl CappedKey {
    fn of(payload: &[u8]) -> Self {
        bytemuck::pod_read_unaligned(&payload[..Self::SMALLEST])
    }

    fn write(self, payload: &mut [u8]) {
        payload[..Self::SMALLEST].copy_from_slice(bytemuck::bytes_of(&self));
    }
}

impl Layout for CappedKey {
    const SMALLEST: usize = size_of::<Self>();
    const LARGEST: usize = size_of::<Self>();

    fn hash(payload: &[u8]) -> u64 {
        Self::of(payload).hash
    }

    fn weight(_: &[u8]) -> usize {
        1
    }
}

/// One cache's keys under one bound.
pub struct CappedKeys {
    pub bound: Bound,
    table: Table<CappedKey>,
    /// How many keys have each count.
    tally: Vec<usize>,
    pass: Option<Pass>,
    charge: Charge,
}

/// A pass from the least recently used key to the most.
struct Pass {
    keys_left: usize,
    /// Keys with a lower count go.
    threshold: u16,
    /// So do the first this many that have just that count.
    ties: usize,
}

impl CappedKeys {
    pub fn new(bound: Bound, charge: Charge) -> Self {
        let counts = if bound.eviction == Eviction::Lfu { usize::from(MAX_COUNT) + 1 } else { 1 };
        Self { bound, table: Table::default(), tally: vec![0; counts], pass: None, charge }
    }

    pub fn note_read(&mut self, hash: u64) {
        if !self.note_use(hash) {
            self.table.note_miss(hash);
        }
    }

    /// Returns whether the key is known.
    fn note_use(&mut self, hash: u64) -> bool {
        let Some(slot) = self.find(hash) else { return false };
        if self.is_adaptive() {
            self.table.note_use(slot);
        } else {
            self.renew(slot, |count| count + 1);
        }
        true
    }

    pub fn admit(&mut self, hash: u64, cost: Cost) -> Victims {
        let cost = if self.is_adaptive() { cost } else { Cost::default() };
        if self.note_use(hash) {
            self.find(hash).inspect(|&slot| self.table.set_cost(slot, cost));
            return Victims::new();
        }
        let limit = self.bound.limit.get();
        if !self.is_adaptive() && self.pass.is_none() && self.table.len() >= limit {
            self.pass = Some(self.plan_pass());
        }
        let mut victims = self.shrink_further().unwrap_or_default();
        let on_evict = |payload: &[u8]| {
            victims.push(CappedKey::of(payload).hash);
            self.tally[usize::from(CappedKey::of(payload).count)] -= 1;
        };
        let new = Incoming { hash, size: CappedKey::SMALLEST, weight: 1, cost };
        let fill = |payload: &mut [u8]| CappedKey { hash, count: 0 }.write(payload);
        let slot = self.table.put(None, new, limit.min(u32::MAX as usize), fill, on_evict);
        self.tally[0] += 1;
        if !self.is_adaptive() {
            self.renew(slot, |_| 1);
        }
        self.settle_charge();
        victims
    }

    pub fn remove(&mut self, hash: u64) {
        if let Some(slot) = self.find(hash) {
            self.take_out(slot);
        }
    }

    /// Takes the pass one step further. None if there is no pass.
    pub fn shrink_further(&mut self) -> Option<Victims> {
        let (mut pass, mut victims) = (self.pass.take()?, Victims::new());
        for _ in 0..KEYS_PER_STEP {
            let Some(slot) = self.table.oldest().filter(|_| pass.keys_left > 0) else {
                return Some(victims);
            };
            pass.keys_left -= 1;
            let CappedKey { hash, count } = CappedKey::of(self.table.payload(slot));
            if count < pass.threshold || count == pass.threshold && pass.ties > 0 {
                pass.ties -= usize::from(count == pass.threshold);
                victims.push(hash);
                self.take_out(slot);
            } else {
                // Halved, so that what was popular long ago does not stay for ever.
                self.renew(slot, |count| count / 2);
            }
        }
        self.pass = Some(pass);
        Some(victims)
    }

    fn plan_pass(&self) -> Pass {
        let Bound { limit, eviction, keep_quota, .. } = self.bound;
        let quota = if eviction == Eviction::Forget { 0 } else { usize::from(keep_quota) };
        // The quota is below 100, so some go.
        let excess = self.table.len() - limit.get() * quota / 100;
        let (mut threshold, mut ties) = (0, excess);
        while ties > self.tally[usize::from(threshold)] {
            ties -= self.tally[usize::from(threshold)];
            threshold += 1;
        }
        // With no counts to halve, the pass ends at the first key that stays.
        let keys_left = if eviction == Eviction::Lfu { self.table.len() } else { excess };
        Pass { keys_left, threshold, ties }
    }

    /// Makes a key the most recently used, with another count.
    fn renew(&mut self, slot: Slot, recount: impl FnOnce(u16) -> u16) {
        let CappedKey { hash, count: before } = CappedKey::of(self.table.payload(slot));
        let count = recount(before).min(self.tally.len() as u16 - 1);
        self.tally[usize::from(before)] -= 1;
        self.tally[usize::from(count)] += 1;
        CappedKey { hash, count }.write(self.table.payload_mut(slot));
        self.table.make_newest(slot);
    }

    fn take_out(&mut self, slot: Slot) {
        self.tally[usize::from(CappedKey::of(self.table.payload(slot)).count)] -= 1;
        self.table.remove(slot);
        self.table.trim(MAX_SLACK);
        self.settle_charge();
    }

    fn settle_charge(&mut self) {
        self.charge.set(self.table.len() * footprint(CappedKey::SMALLEST));
    }

    fn find(&self, hash: u64) -> Option<Slot> {
        self.table.find(hash, |payload| CappedKey::hash(payload) == hash)
    }

    fn is_adaptive(&self) -> bool {
        matches!(self.bound.eviction, Eviction::Adaptive | Eviction::Preload)
    }
}
