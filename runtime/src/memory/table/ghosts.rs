//! What a ranking remembers of the keys that it has evicted.

use super::queues::Queue;

/// One cache line.
const WAYS: usize = 8;
const MISSED: u16 = 0b10;
const FINGERPRINT: u16 = !0b11;
const GHOSTS_PER_RECORD: usize = 2;
/// An eviction is recent while its queue has since lost less than this share of all the records.
const RECENT_SHARE: usize = 8;
/// Evictions are counted in steps of about this share of the records, so that 16 bits do.
const STEPS_PER_TABLE: usize = 1024;

/// The bytes that the ghosts take for each record in the table.
pub const SIZE_PER_RECORD: usize = GHOSTS_PER_RECORD * size_of::<Ghost>();

/// An evicted key that has been asked for again.
pub struct Returned {
    pub queue: Queue,
    pub last_use: u32,
    /// Whether its queue would have kept it, had that been a little longer.
    pub is_recent: bool,
    /// Whether it has been asked for since it went, before now.
    pub was_missed: bool,
}

#[derive(Clone, Copy, bytemuck::Zeroable)]
struct Ghost {
    /// Fourteen bits of the hash, not all zero, above `MISSED` and one for the queue.
    mark: u16,
    /// Its queue's count of evictions when it went, in steps.
    evicted_at: u16,
    last_use: u32,
}

/// Fingerprints of the last keys evicted. A full bucket forgets its oldest.
#[derive(Default)]
pub struct Ghosts {
    buckets: Vec<[Ghost; WAYS]>,
    /// The number of records that the buckets were made for.
    records: usize,
    evictions: [usize; 2],
}

impl Ghosts {
    /// Forgets all, if the number of records is no longer near what the buckets were made for.
    pub fn fit(&mut self, records: usize) {
        if records.max(self.records) * 2 > records.min(self.records) * 3 {
            self.buckets = bytemuck::zeroed_vec((records * GHOSTS_PER_RECORD).div_ceil(WAYS));
            self.records = records;
        }
    }

    /// Frees the buckets, if they were made for far more records.
    pub fn shrink(&mut self, records: usize) {
        if records < self.records / 4 {
            *self = Self::default();
        }
    }

    pub fn add(&mut self, hash: u64, queue: Queue, last_use: u32) {
        self.evictions[queue as usize] += 1;
        let (mark, evicted_at) = (fingerprint(hash) | queue as u16, self.steps(queue));
        if let Some(bucket) = self.bucket(hash) {
            let free = bucket.iter().position(|ghost| ghost.mark == 0).unwrap_or(WAYS - 1);
            bucket.copy_within(..free, 1);
            bucket[0] = Ghost { mark, evicted_at, last_use };
        }
    }

    /// For a key that is being stored again.
    pub fn take(&mut self, hash: u64) -> Option<Returned> {
        self.change(hash, |_| 0)
    }

    pub fn note_miss(&mut self, hash: u64) -> Option<Returned> {
        self.change(hash, |mark| mark | MISSED)
    }

    fn change(&mut self, hash: u64, new_mark: fn(u16) -> u16) -> Option<Returned> {
        let ghost = self
            .bucket(hash)?
            .iter_mut()
            .find(|ghost| ghost.mark & FINGERPRINT == fingerprint(hash))?;
        let Ghost { mark, evicted_at, last_use } = *ghost;
        ghost.mark = new_mark(mark);
        let queue = if mark & 1 == Queue::Main as u16 { Queue::Main } else { Queue::Probation };
        let since = usize::from(self.steps(queue).wrapping_sub(evicted_at)) * self.step();
        Some(Returned {
            queue,
            last_use,
            is_recent: since * RECENT_SHARE < self.records,
            was_missed: mark & MISSED != 0,
        })
    }

    fn step(&self) -> usize {
        self.records / STEPS_PER_TABLE + 1
    }

    fn steps(&self, queue: Queue) -> u16 {
        (self.evictions[queue as usize] / self.step()) as u16
    }

    fn bucket(&mut self, hash: u64) -> Option<&mut [Ghost; WAYS]> {
        let bucket = (u128::from(hash) * self.buckets.len() as u128) >> u64::BITS;
        self.buckets.get_mut(bucket as usize)
    }
}

fn fingerprint(hash: u64) -> u16 {
    // The bits from the twelfth up choose a shard, and so tell little within one.
    ((hash as u16 & 0xfff) << 4 | (hash >> 24) as u16 & 0b1100).max(0b100)
}
