//! What a read or write came to, with the reason that reaches headers and logs.

use std::sync::Arc;
use std::time::Duration;

use super::{Key, Value};

/// What a reader asks for beyond the value, as in `Cache-Control`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Directives {
    pub only_if_cached: bool,
    pub no_cache: bool,
    pub no_store: bool,
}

impl Directives {
    /// With nothing to load from, only what is cached can answer.
    pub fn unless_loadable(self, can_load: bool) -> Self {
        Self { only_if_cached: self.only_if_cached || !can_load, ..self }
    }
}

/// What a read gives: one value, or none if the origin has no such value; or else [`Rows`].
#[derive(Clone, Debug)]
pub struct Answer<T = Option<Value>> {
    pub value: T,
    pub source: Source,
    pub age: Duration,
}

/// The rows of a list, or the one that a search found, in no order. Clones share them.
pub type Rows = Arc<Vec<(Key, Value)>>;

impl<T> Answer<T> {
    /// An answer that was made just now.
    pub const fn new(value: T, source: Source) -> Self {
        Self { value, source, age: Duration::ZERO }
    }
}

impl Answer<Rows> {
    pub fn size(&self) -> usize {
        self.value.iter().map(|(_, value)| value.bytes.len()).sum()
    }

    pub fn into_sorted(self) -> Vec<(Key, Value)> {
        let mut rows = Arc::unwrap_or_clone(self.value);
        rows.sort_by_cached_key(|(key, _)| key.natural_order());
        rows.dedup_by(|(one, _), (other, _)| one == other);
        rows
    }

    /// The value of a search's one row.
    pub fn into_single(self) -> Answer {
        let value = self.value.first().map(|(_, value)| value.clone());
        Answer { value, source: self.source, age: self.age }
    }
}

impl Answer {
    pub fn size(&self) -> usize {
        self.value.as_ref().map_or(0, |value| value.bytes.len())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Hit(Tier),
    Loaded {
        why: Forwarded,
        stored: Stored,
        /// Whether another reader's load served this one.
        collapsed: bool,
    },
    /// A cached list, some of whose rows had to be loaded.
    Patched,
    /// The load failed, and an earlier value stands in.
    StandIn,
    Fallback,
    /// Nothing is cached, and nothing was loaded.
    Uncached,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    Memory,
    Redis,
}

/// Why a read went past the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forwarded {
    Miss,
    /// A refresh rule or a soft invalidation asked for a reload.
    Stale,
    /// The reader asked for a reload.
    Request,
    /// The cache is disabled.
    Bypass,
}

/// Whether a value was stored.
pub type Stored = Result<(), NotStored>;

/// Why a value was not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NotStored {
    /// The policy's predicate or storage plan keeps it out.
    Rejected,
    /// The policy's store hook failed.
    HookFailed,
    /// Its key was written or invalidated while it was being loaded.
    Superseded,
    /// The origin has no value, and the cache does not remember that.
    Absent,
    /// The cache is disabled.
    Disabled,
    /// The reader sent `Cache-Control: no-store`.
    NoStore,
    /// It does not fit in the memory tier.
    TooLarge,
    /// The lease ran out, was already used, or was never granted.
    LeaseExpired,
    /// Redis is at its `maxmemory`, and evicts nothing.
    RedisFull,
    /// Redis is out of reach.
    RedisDown,
    /// It waits for its transaction to be committed.
    Uncommitted,
    /// The write had a condition, which the cached entry did not meet.
    ConditionUnmet,
    /// The policy has kept the previous value in its place.
    KeptPrevious,
}

impl NotStored {
    /// The reason as replies give it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Rejected => "rejected",
            Self::HookFailed => "hook-failed",
            Self::Superseded => "superseded",
            Self::Absent => "absent",
            Self::Disabled => "disabled",
            Self::NoStore => "no-store",
            Self::TooLarge => "too-large",
            Self::LeaseExpired => "lease-expired",
            Self::RedisFull => "redis-full",
            Self::RedisDown => "redis-down",
            Self::Uncommitted => "uncommitted",
            Self::ConditionUnmet => "condition-unmet",
            Self::KeptPrevious => "kept-previous",
        }
    }
}
