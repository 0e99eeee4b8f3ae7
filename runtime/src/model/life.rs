//! An entry's identity and times.

use super::{Timestamp, random_u64};

/// Room for a timestamp until the year 2248, beside a cache's revision.
const TIME_BITS: u32 = 43;
const TIME_MASK: u64 = (1 << TIME_BITS) - 1;

/// Tells one storing of a value from every other, on any node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EntryId(pub u64);

/// What an entry's copy in memory is trusted on, where other nodes can change it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Trust {
    /// The shard whose log would tell of a change.
    pub shard: u8,
    /// When its source was asked for it.
    pub as_of: Timestamp,
    /// False for one that was only ever in this node's memory.
    pub is_in_redis: bool,
}

/// A revision of a cache's rules, and the time before which its refresh rules need not be asked again.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RefreshDue(pub u64);

impl RefreshDue {
    pub fn new(revision: u32, time: Timestamp) -> Self {
        Self(u64::from(revision) << TIME_BITS | time.0.min(TIME_MASK))
    }

    pub fn has_come(self, revision: u32, now: Timestamp) -> bool {
        self.0 & !TIME_MASK != u64::from(revision) << TIME_BITS || now.0 >= self.0 & TIME_MASK
    }
}

/// When an entry was written, and how long it may be served.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Life {
    pub id: EntryId,
    written: Timestamp,
    expires: Timestamp,
    /// `expires`, or sooner if nobody reads it.
    deadline: Timestamp,
    trust: Trust,
    is_soft_invalidated: bool,
    pub refresh_due: RefreshDue,
}

impl Life {
    pub fn new(written: Timestamp, expires: Timestamp) -> Self {
        Self::with_id(EntryId(random_u64()), written, expires)
    }

    pub fn with_id(id: EntryId, written: Timestamp, expires: Timestamp) -> Self {
        Self {
            id,
            written,
            expires,
            deadline: expires,
            trust: Trust { shard: 0, as_of: written, is_in_redis: true },
            is_soft_invalidated: false,
            refresh_due: RefreshDue::default(),
        }
    }

    /// Whether it never ends, and its id and the time of writing tell all the rest.
    pub fn is_plain(&self) -> bool {
        let plain = Self::with_id(self.id, self.written, Timestamp::NEVER);
        *self == Self { is_soft_invalidated: self.is_soft_invalidated, ..plain }
    }

    pub fn written(&self) -> Timestamp {
        self.written
    }

    /// The end of its life, however often it is read.
    pub fn expires(&self) -> Timestamp {
        self.expires
    }

    /// The same life on another clock.
    pub fn shifted(&self, shift: impl Fn(Timestamp) -> Timestamp) -> Self {
        Self {
            written: shift(self.written),
            expires: shift(self.expires),
            deadline: shift(self.deadline),
            ..*self
        }
    }

    /// Gives it another end, which is also its deadline.
    pub fn set_expires(&mut self, expires: Timestamp) {
        (self.expires, self.deadline) = (expires, expires);
    }

    pub fn trust(&self) -> Trust {
        self.trust
    }

    pub fn set_trust(&mut self, trust: Trust) {
        self.trust = trust;
    }

    pub fn deadline(&self) -> Timestamp {
        self.deadline
    }

    pub fn set_deadline(&mut self, deadline: Timestamp) {
        self.deadline = deadline.min(self.expires);
    }

    pub fn is_soft_invalidated(&self) -> bool {
        self.is_soft_invalidated
    }

    pub fn soft_invalidate(&mut self) {
        self.is_soft_invalidated = true;
    }
}
