//! A cache's settings, and the layers that they come from.

use std::num::NonZeroUsize;
use std::time::Duration;

use super::{SingleFlight, SnapshotSpec, Timestamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lifetime {
    For(Duration),
    Forever,
}

impl Lifetime {
    pub fn end(self, start: Timestamp) -> Timestamp {
        match self {
            Self::For(duration) => start + duration,
            Self::Forever => Timestamp::NEVER,
        }
    }
}

/// Which entries go once there are more than `max_entries`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Eviction {
    /// One at a time, by both recency and frequency.
    Adaptive,
    Lru,
    Lfu,
    /// All of them.
    Forget,
    /// None: the whole table is loaded, and kept whole.
    Preload,
}

impl Eviction {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Adaptive => "adaptive",
            Self::Lru => "lru",
            Self::Lfu => "lfu",
            Self::Forget => "forget",
            Self::Preload => "preload",
        }
    }
}

/// What a write does besides changing the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteMode {
    None,
    /// It goes to the origin first.
    Through,
    /// It goes to Redis, and is flushed to the origin later.
    Behind,
}

impl WriteMode {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Through => "through",
            Self::Behind => "behind",
        }
    }
}

/// Caches that share one limit on loads.
#[derive(Clone, Debug, PartialEq)]
pub struct LoadGroup {
    pub name: String,
    pub max_concurrent_loads: usize,
}

/// The settings that one layer gives: `[caches.NAME]`, the policy or `[defaults]`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Overrides {
    pub enabled: Option<bool>,
    pub expire_after_write: Option<Lifetime>,
    pub expire_after_access: Option<Lifetime>,
    pub expiry_jitter: Option<u8>,
    pub early_refresh: Option<Duration>,
    pub stale_on_failure: Option<Duration>,
    pub stale_on_timeout: Option<Duration>,
    pub remember_absence: Option<Duration>,
    pub revalidate_for: Option<Duration>,
    pub soft_timeout: Option<Duration>,
    /// For these two, the inner none undoes a later layer.
    pub max_loads_per_partition: Option<Option<NonZeroUsize>>,
    pub load_group: Option<Option<String>>,
    pub load_timeout: Option<Duration>,
    pub max_concurrent_loads: Option<NonZeroUsize>,
    /// The inner none lifts the bound of a later layer.
    pub max_entries: Option<Option<NonZeroUsize>>,
    pub single_flight: Option<SingleFlight>,
    pub eviction: Option<Eviction>,
    pub keep_quota: Option<u8>,
    pub hard_limit: Option<bool>,
    pub write: Option<WriteMode>,
    pub follow: Option<bool>,
    pub max_staleness: Option<Lifetime>,
    pub flush_interval: Option<Duration>,
    pub sync_interval: Option<Duration>,
    pub reconcile_interval: Option<Duration>,
    pub reconcile_batch: Option<NonZeroUsize>,
    pub audit: Option<f64>,
    /// The inner none turns snapshots off.
    pub snapshot: Option<Option<SnapshotSpec>>,
}

/// The settings in force. A zero duration turns its feature off.
#[derive(Clone, Debug)]
pub struct Settings {
    pub enabled: bool,
    pub expire_after_write: Lifetime,
    /// The operator's own `expire_after_write`, which also binds computed lifetimes and entries
    /// that were stored before it was set.
    pub max_age: Lifetime,
    pub expire_after_access: Lifetime,
    /// In percent.
    pub expiry_jitter: u8,
    pub early_refresh: Duration,
    pub stale_on_failure: Duration,
    pub stale_on_timeout: Duration,
    pub remember_absence: Duration,
    pub revalidate_for: Duration,
    pub soft_timeout: Duration,
    pub max_loads_per_partition: Option<NonZeroUsize>,
    /// Its limit is not among the layers, so [`resolve`](Self::resolve) leaves it out.
    pub load_group: Option<LoadGroup>,
    pub load_timeout: Duration,
    pub max_concurrent_loads: usize,
    pub max_entries: Option<NonZeroUsize>,
    pub single_flight: SingleFlight,
    pub eviction: Eviction,
    /// The percentage of `max_entries` that `lru` and `lfu` shrink to.
    pub keep_quota: u8,
    /// Whether `max_entries` also binds the rows of a whole list.
    pub hard_limit: bool,
    pub write: WriteMode,
    pub follow: bool,
    /// How long an entry is served with no word from the feed.
    pub max_staleness: Lifetime,
    pub flush_interval: Duration,
    /// Between comparisons of this node's own writes with Redis.
    pub sync_interval: Duration,
    pub reconcile_interval: Duration,
    pub reconcile_batch: usize,
    /// The share of hits that are compared with the origin, from 0 to 1.
    pub audit: f64,
    pub snapshot: Option<SnapshotSpec>,
}

impl Settings {
    /// Whether a hard limit lets a list of this many rows be kept.
    pub fn has_room_for_list(&self, rows: usize) -> bool {
        !self.hard_limit || self.max_entries.is_none_or(|limit| rows <= limit.get())
    }

    pub fn resolve(
        operator: &Overrides,
        policy: &Overrides,
        defaults: &Overrides,
        has_redis: bool,
    ) -> Self {
        macro_rules! first {
            ($field:ident) => {
                operator.$field.or(policy.$field).or(defaults.$field)
            };
        }
        let eviction = first!(eviction).unwrap_or(Eviction::Adaptive);
        Self {
            eviction,
            keep_quota: first!(keep_quota).unwrap_or(50),
            hard_limit: first!(hard_limit).unwrap_or(eviction != Eviction::Preload),
            write: first!(write).unwrap_or(WriteMode::None),
            follow: first!(follow).unwrap_or_default(),
            max_staleness: first!(max_staleness).unwrap_or(Lifetime::Forever),
            flush_interval: first!(flush_interval).unwrap_or(Duration::from_secs(15)),
            sync_interval: first!(sync_interval).unwrap_or(Duration::from_secs(10)),
            reconcile_interval: first!(reconcile_interval).unwrap_or(Duration::from_secs(180)),
            reconcile_batch: first!(reconcile_batch).map_or(50, NonZeroUsize::get),
            snapshot: operator.snapshot.as_ref().or(defaults.snapshot.as_ref()).cloned().flatten(),
            audit: first!(audit).unwrap_or_default(),
            enabled: first!(enabled).unwrap_or(true),
            expire_after_write: first!(expire_after_write).unwrap_or(Lifetime::Forever),
            max_age: operator.expire_after_write.unwrap_or(Lifetime::Forever),
            expire_after_access: first!(expire_after_access).unwrap_or(Lifetime::Forever),
            expiry_jitter: first!(expiry_jitter).unwrap_or_default(),
            early_refresh: first!(early_refresh).unwrap_or_default(),
            stale_on_failure: first!(stale_on_failure).unwrap_or_default(),
            stale_on_timeout: first!(stale_on_timeout).unwrap_or_default(),
            remember_absence: first!(remember_absence).unwrap_or_default(),
            revalidate_for: first!(revalidate_for).unwrap_or_default(),
            soft_timeout: first!(soft_timeout).unwrap_or_default(),
            max_loads_per_partition: first!(max_loads_per_partition).flatten(),
            load_group: None,
            load_timeout: first!(load_timeout).unwrap_or(Duration::from_secs(5)),
            max_concurrent_loads: first!(max_concurrent_loads).map_or(256, NonZeroUsize::get),
            max_entries: first!(max_entries).flatten(),
            single_flight: first!(single_flight).unwrap_or(if has_redis {
                SingleFlight::Redis
            } else {
                SingleFlight::Local
            }),
        }
    }

    /// How long an expired entry is kept, in case it is needed as a stand-in or can be renewed.
    pub fn grace(&self) -> Duration {
        self.stale_on_failure.max(self.stale_on_timeout).max(self.revalidate_for)
    }
}
