//! A stored value and its times.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::{Answer, Key, Region, Source, Timestamp, Value, random_u64};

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

/// An entry's keys in its cache's indexes.
#[derive(Clone, Debug, Default)]
pub struct Aliases {
    /// Of the policy that extracted them.
    pub version: u32,
    pub keys: Box<[Key]>,
}

#[derive(Debug)]
pub struct Entry {
    pub id: EntryId,
    /// None remembers that the origin has no value.
    pub value: Option<Value>,
    pub tags: Box<[Region]>,
    pub aliases: Aliases,
    pub trust: Trust,
    pub written: Timestamp,
    /// The end of its life, however often it is read.
    pub expires: Timestamp,
    /// `expires`, or sooner if nobody reads it.
    deadline: AtomicU64,
    /// A revision of the cache's rules, and the time before which those need not be asked again.
    refresh_due: AtomicU64,
    soft_invalidated: AtomicBool,
}

impl Entry {
    pub fn new(
        value: Option<Value>,
        tags: Vec<Region>,
        written: Timestamp,
        expires: Timestamp,
    ) -> Self {
        Self {
            id: EntryId(random_u64()),
            aliases: Aliases::default(),
            trust: Trust { shard: 0, as_of: written, is_in_redis: true },
            value,
            tags: tags.into(),
            written,
            expires,
            deadline: expires.0.into(),
            refresh_due: 0.into(),
            soft_invalidated: false.into(),
        }
    }

    pub fn with_aliases(&self, aliases: Aliases) -> Self {
        let copy = Self::new(self.value.clone(), self.tags.to_vec(), self.written, self.expires);
        let (deadline, soft_invalidated) =
            (self.deadline().0.into(), self.is_soft_invalidated().into());
        Self { id: self.id, aliases, trust: self.trust, deadline, soft_invalidated, ..copy }
    }

    /// Says that the origin has no value, and is not kept.
    pub fn is_tombstone(&self) -> bool {
        self.value.is_none() && self.expires == self.written
    }

    pub fn answer(&self, source: Source, now: Timestamp) -> Answer {
        Answer { value: self.value.clone(), source, age: now.since(self.written) }
    }

    pub fn size(&self) -> usize {
        self.value.as_ref().map_or(0, |value| value.bytes.len())
    }

    pub fn deadline(&self) -> Timestamp {
        Timestamp(self.deadline.load(Relaxed))
    }

    pub fn set_deadline(&self, deadline: Timestamp) {
        self.deadline.store(deadline.min(self.expires).0, Relaxed);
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
