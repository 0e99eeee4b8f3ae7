//! Adaptive eviction: which record goes next.
//!
//! The queues are S3-FIFO's. A new record waits in probation, and enters the main queue if it is used twice there.
//! The main queue gives a record another round for each use. Two rules are added:
//!
//! - As in LIRS, an evicted key that returns enters the main queue only if it was away for less time than that
//!   queue's next victim has been idle. So a loop that is too long to fit keeps most of its hits.
//! - As in ARC, returning keys move the border between the queues, towards the one that would have kept them.
//!   With probation at its longest, this is close to LRU.
//!
//! A record that costs more than the cheapest may lie idle that many times as long before its turn counts.

use std::marker::PhantomData;

use super::ghosts::{Ghosts, Returned};
use super::queues::{Queue, Queues, Rank};
use super::slabs::{Slabs, Slot};
use super::{Layout, hash_at, weight_at};
use crate::model::Cost;

/// One use may be only the echo of the request that brought the record.
const USES_TO_PASS_PROBATION: u8 = 2;
/// Each queue keeps at least this share of the capacity.
const LEAST_SHARE: usize = 100;
/// After this many records with a round left, the least used of them goes. It bounds the work of one eviction.
const MAX_REPRIEVES: usize = 128;
/// The border moves in parts of this many to a record's weight.
const PARTS: usize = 8;
/// How long the cheapest records mostly lie idle before they go, in uses for each record in the table.
const USUAL_IDLE_TIME: f32 = 2.0;

/// How many records have each cost.
#[derive(Default)]
pub struct Costs([u32; Cost::STEPS]);

impl Costs {
    pub fn add(&mut self, cost: Cost) {
        self.0[usize::from(cost.step())] += 1;
    }

    pub fn remove(&mut self, cost: Cost) {
        self.0[usize::from(cost.step())] -= 1;
    }

    fn cheapest(&self) -> Cost {
        Cost::at_step(self.0.iter().position(|&count| count > 0).unwrap_or(0) as u8)
    }
}

/// The order in which a table's records would be evicted.
pub struct Ranking<L> {
    pub queues: Queues,
    pub ghosts: Ghosts,
    pub costs: Costs,
    /// Counts insertions and uses.
    clock: u32,
    /// The weight that probation may keep, in `PARTS`.
    border: usize,
    layout: PhantomData<L>,
}

impl<L> Default for Ranking<L> {
    fn default() -> Self {
        let (queues, ghosts, costs) = Default::default();
        Self { queues, ghosts, costs, clock: 0, border: 0, layout: PhantomData }
    }
}

impl<L: Layout> Ranking<L> {
    pub fn weight(&self) -> usize {
        self.queues.weight(Queue::Probation) + self.queues.weight(Queue::Main)
    }

    pub fn idle_time(&self, last_use: u32) -> u32 {
        self.clock.wrapping_sub(last_use)
    }

    #[inline]
    pub fn note_use(&mut self, rank: &mut Rank) {
        self.clock = self.clock.wrapping_add(1);
        rank.last_use = self.clock;
        rank.set_uses(rank.uses() + 1);
    }

    /// The rank of a record that is about to be inserted.
    pub fn admit(&mut self, slabs: &mut Slabs, hash: u64, weight: usize, capacity: usize) -> Rank {
        self.clock = self.clock.wrapping_add(1);
        let queue = match self.ghosts.take(hash) {
            Some(returned) => self.judge(slabs, &returned, weight),
            None => Queue::Probation,
        };
        let least = (capacity / LEAST_SHARE).max(1);
        self.border = self.border.min(capacity.saturating_sub(least) * PARTS).max(least * PARTS);
        // While there is room, nothing need prove itself. Two for each insertion keep up with it.
        for _ in 0..2 {
            if let Some(slot) = self.overdue().filter(|_| self.weight() + weight <= capacity) {
                self.requeue(slabs, slot, Queue::Main);
            }
        }
        Rank::new(queue, self.clock)
    }

    /// `weight` stands for that of the record that was not found.
    pub fn note_miss(&mut self, slabs: &mut Slabs, hash: u64, weight: usize) {
        if let Some(returned) = self.ghosts.note_miss(hash) {
            self.judge(slabs, &returned, weight);
        }
    }

    /// The queue for a key that has returned. Its first return also moves the border.
    fn judge(&mut self, slabs: &mut Slabs, returned: &Returned, weight: usize) -> Queue {
        // A main queue that evicts nothing must still come to show its idle records.
        if let Some(oldest) = self.queues.oldest(Queue::Main).filter(|_| !returned.was_missed) {
            self.reprieve(slabs, oldest);
        }
        let victim = self.queues.oldest(Queue::Main).map(|slot| Rank::of(slabs.get(slot)).last_use);
        let beats_victim = victim
            .is_none_or(|last_use| self.idle_time(returned.last_use) < self.idle_time(last_use));
        let parts = match (returned.queue, beats_victim, returned.is_recent) {
            _ if returned.was_missed => 0,
            (Queue::Probation, true, true) => PARTS as isize,
            (Queue::Probation, true, false) => 1,
            (Queue::Probation, false, _) => -2,
            // A little more, so that where neither queue gains, the border drifts to the one that resists scans.
            (Queue::Main, _, true) => -(PARTS as isize) - 1,
            (Queue::Main, _, false) => 0,
        };
        self.border = self.border.saturating_add_signed(parts * weight as isize);
        if beats_victim { Queue::Main } else { Queue::Probation }
    }

    /// The record that is to go, which is remembered as evicted. None if there are no records.
    pub fn choose_victim(&mut self, slabs: &mut Slabs, records: usize) -> Option<Slot> {
        let mut weakest = None;
        for _ in 0..MAX_REPRIEVES {
            let oldest = |queue| self.queues.oldest(queue);
            let slot = self.overdue().or(oldest(Queue::Main)).or(oldest(Queue::Probation))?;
            let rank = *Rank::of(slabs.get(slot));
            if !self.reprieve(slabs, slot) {
                if !self.is_too_dear(&rank, records) {
                    weakest = Some((Default::default(), slot));
                    break;
                }
                self.requeue(slabs, slot, Queue::Main);
            }
            let strength = (rank.cost(), rank.uses(), u32::MAX - self.idle_time(rank.last_use));
            weakest = Some(weakest.map_or((strength, slot), |known| (strength, slot).min(known)));
        }
        let (_, slot) = weakest?;
        let rank = Rank::of(slabs.get(slot));
        self.ghosts.fit(records);
        self.ghosts.add(hash_at::<L>(slabs, slot), rank.queue(), rank.last_use);
        Some(slot)
    }

    pub fn requeue(&mut self, slabs: &mut Slabs, slot: Slot, queue: Queue) {
        let weight = weight_at::<L>(slabs, slot);
        self.queues.unlink(slabs, slot, weight);
        self.queues.push(slabs, slot, weight, queue);
    }

    /// Whether its cost lets it lie idle for longer yet.
    fn is_too_dear(&self, rank: &Rank, records: usize) -> bool {
        let extra =
            || (rank.cost().times(self.costs.cheapest()) - 1.0) * USUAL_IDLE_TIME * records as f32;
        rank.cost() != Cost::default() && (self.idle_time(rank.last_use) as f32) < extra()
    }

    /// The oldest in probation, if that has reached the border.
    fn overdue(&self) -> Option<Slot> {
        let is_full = self.queues.weight(Queue::Probation) * PARTS >= self.border;
        self.queues.oldest(Queue::Probation).filter(|_| is_full)
    }

    /// Trades a record's uses for a round in the main queue. False if it has too few.
    fn reprieve(&mut self, slabs: &mut Slabs, slot: Slot) -> bool {
        let rank = Rank::of_mut(slabs.get_mut(slot));
        let price = if rank.queue() == Queue::Probation { USES_TO_PASS_PROBATION } else { 1 };
        let Some(left) = rank.uses().checked_sub(price) else { return false };
        rank.set_uses(left);
        self.requeue(slabs, slot, Queue::Main);
        true
    }
}
