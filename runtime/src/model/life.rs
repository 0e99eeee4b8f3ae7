//! An entry's identity and times. A million of these may be in memory, so every byte counts.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::{Timestamp, random_u64};

/// Room for a timestamp until the year 2248, beside a cache's revision.
const TIME_BITS: u32 = 43;
const TIME_MASK: u64 = (1 << TIME_BITS) - 1;

/// Tells one storing of a value from every other, on any node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EntryId(pub u64);

/// What an entry's copy in memory is trusted on, where other nodes can change it.
#[derive(Clone, Copy, Debug)]
pub struct Trust {
    /// The shard whose log would tell of a change.
    pub shard: u8,
    /// When its source was asked for it.
    pub as_of: Timestamp,
    /// False for one that was only ever in this node's memory.
    pub is_in_redis: bool,
}

#[derive(Debug)]
pub struct Life {
    pub id: EntryId,
    written: Moment,
    expires: Moment,
    as_of: Moment,
    shard: u8,
    is_in_redis: bool,
    soft_invalidated: AtomicBool,
    /// `expires`, or sooner if nobody reads it.
    deadline: AtomicU64,
    /// A revision of the cache's rules, and the time before which those need not be asked again.
    refresh_due: AtomicU64,
}

impl Life {
    pub fn new(written: Timestamp, expires: Timestamp) -> Self {
        Self {
            id: EntryId(random_u64()),
            written: written.into(),
            expires: expires.into(),
            as_of: written.into(),
            shard: 0,
            is_in_redis: true,
            soft_invalidated: false.into(),
            deadline: Moment::from(expires).get().0.into(),
            refresh_due: 0.into(),
        }
    }

    pub fn written(&self) -> Timestamp {
        self.written.get()
    }

    /// The end of its life, however often it is read.
    pub fn expires(&self) -> Timestamp {
        self.expires.get()
    }

    /// Gives it another end, which is also its deadline.
    pub fn set_expires(&mut self, expires: Timestamp) {
        self.expires = expires.into();
        self.set_deadline(expires);
    }

    pub fn trust(&self) -> Trust {
        Trust { shard: self.shard, as_of: self.as_of.get(), is_in_redis: self.is_in_redis }
    }

    pub fn set_trust(&mut self, Trust { shard, as_of, is_in_redis }: Trust) {
        (self.shard, self.as_of, self.is_in_redis) = (shard, as_of.into(), is_in_redis);
    }

    pub fn deadline(&self) -> Timestamp {
        Timestamp(self.deadline.load(Relaxed))
    }

    pub fn set_deadline(&self, deadline: Timestamp) {
        self.deadline.store(deadline.min(self.expires()).0, Relaxed);
    }

    pub fn is_soft_invalidated(&self) -> bool {
        self.soft_invalidated.load(Relaxed)
    }

    pub fn soft_invalidate(&self) {
        self.soft_invalidated.store(true, Relaxed);
    }

    pub fn is_refresh_check_due(&self, revision: u32, now: Timestamp) -> bool {
        let due = self.refresh_due.load(Relaxed);
        due & !TIME_MASK != u64::from(revision) << TIME_BITS || now.0 >= due & TIME_MASK
    }

    pub fn defer_refresh_check(&self, revision: u32, until: Timestamp) {
        self.refresh_due.store(u64::from(revision) << TIME_BITS | until.0.min(TIME_MASK), Relaxed);
    }
}

impl Clone for Life {
    fn clone(&self) -> Self {
        Self {
            soft_invalidated: self.is_soft_invalidated().into(),
            deadline: self.deadline().0.into(),
            refresh_due: 0.into(),
            ..*self
        }
    }
}

/// A timestamp in six bytes. One past the year 10,000 is never.
#[derive(Clone, Copy, Debug)]
struct Moment([u8; 6]);

impl Moment {
    const NEVER: u64 = (1 << 48) - 1;

    fn get(self) -> Timestamp {
        let [a, b, c, d, e, f] = self.0;
        match u64::from_le_bytes([a, b, c, d, e, f, 0, 0]) {
            Self::NEVER => Timestamp::NEVER,
            time => Timestamp(time),
        }
    }
}

impl From<Timestamp> for Moment {
    fn from(time: Timestamp) -> Self {
        let [bytes @ .., _, _] = time.0.min(Self::NEVER).to_le_bytes();
        Self(bytes)
    }
}
