//! Two queues of records, linked through the records themselves.

use bytemuck::{Pod, Zeroable};

use super::slabs::{Slabs, Slot};
use crate::model::Cost;

const USES: u8 = 0b11;
const IN_MAIN: u8 = 0b100;
const COST_SHIFT: u32 = 3;

/// Where a record waits for its turn at eviction.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Queue {
    /// New records, which go unless they are used.
    Probation,
    Main,
}

/// What every record begins with: its place in its queue, and how it has been used.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
pub struct Rank {
    older: Slot,
    newer: Slot,
    /// By the ranking's clock.
    pub last_use: u32,
    /// The count of uses, the queue and the cost.
    marks: u8,
}

impl Rank {
    pub const MAX_USES: u8 = USES;

    pub fn new(queue: Queue, last_use: u32) -> Self {
        let marks = if queue == Queue::Main { IN_MAIN } else { 0 };
        Self { older: Slot::NONE, newer: Slot::NONE, last_use, marks }
    }

    pub fn of(record: &[u8]) -> &Self {
        bytemuck::from_bytes(&record[..size_of::<Self>()])
    }

    pub fn of_mut(record: &mut [u8]) -> &mut Self {
        bytemuck::from_bytes_mut(&mut record[..size_of::<Self>()])
    }

    pub fn queue(&self) -> Queue {
        if self.marks & IN_MAIN == 0 { Queue::Probation } else { Queue::Main }
    }

    pub fn uses(&self) -> u8 {
        self.marks & USES
    }

    pub fn cost(&self) -> Cost {
        Cost::at_step(self.marks >> COST_SHIFT)
    }

    pub fn set_cost(&mut self, cost: Cost) {
        self.marks = self.marks & (USES | IN_MAIN) | cost.step() << COST_SHIFT;
    }

    pub fn set_uses(&mut self, uses: u8) {
        self.marks = self.marks & !USES | uses.min(Self::MAX_USES);
    }
}

/// The ends and the weights of both queues.
pub struct Queues([Ends; 2]);

#[derive(Clone, Copy)]
struct Ends {
    oldest: Slot,
    newest: Slot,
    weight: usize,
}

impl Default for Queues {
    fn default() -> Self {
        Self([Ends { oldest: Slot::NONE, newest: Slot::NONE, weight: 0 }; 2])
    }
}

impl Queues {
    pub fn oldest(&self, queue: Queue) -> Option<Slot> {
        Some(self.0[queue as usize].oldest).filter(|&slot| slot != Slot::NONE)
    }

    pub fn weight(&self, queue: Queue) -> usize {
        self.0[queue as usize].weight
    }

    /// Puts a record that is in no queue at the end of one.
    pub fn push(&mut self, slabs: &mut Slabs, slot: Slot, weight: usize, queue: Queue) {
        let (ends, rank) = (&mut self.0[queue as usize], Rank::of_mut(slabs.get_mut(slot)));
        rank.marks = rank.marks & !IN_MAIN | Rank::new(queue, 0).marks;
        (rank.older, rank.newer) = (ends.newest, Slot::NONE);
        ends.weight += weight;
        self.relocate(slabs, slot);
    }

    pub fn unlink(&mut self, slabs: &mut Slabs, slot: Slot, weight: usize) {
        let rank = *Rank::of(slabs.get(slot));
        self.0[rank.queue() as usize].weight -= weight;
        self.link(slabs, rank.queue(), rank.older, rank.newer);
    }

    /// Points a record's neighbours at the slot that it has now.
    pub fn relocate(&mut self, slabs: &mut Slabs, slot: Slot) {
        let rank = *Rank::of(slabs.get(slot));
        self.link(slabs, rank.queue(), rank.older, slot);
        self.link(slabs, rank.queue(), slot, rank.newer);
    }

    fn link(&mut self, slabs: &mut Slabs, queue: Queue, older: Slot, newer: Slot) {
        let ends = &mut self.0[queue as usize];
        match older {
            Slot::NONE => ends.oldest = newer,
            _ => Rank::of_mut(slabs.get_mut(older)).newer = newer,
        }
        match newer {
            Slot::NONE => ends.newest = older,
            _ => Rank::of_mut(slabs.get_mut(newer)).older = older,
        }
    }
}
