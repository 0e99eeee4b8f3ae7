//! What has happened in one cache.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::histogram::Histogram;

/// Timing a hit costs as much as a third of it. Past the first ones, one in this many is timed.
const HITS_PER_SAMPLE: u64 = 64;
const HITS_ALL_TIMED: u64 = 1024;

/// Something that is counted.
#[derive(Clone, Copy, Debug)]
pub enum Event {
    MemoryHit,
    RedisHit,
    Miss,
    Load,
    LoadFailure,
    /// A read was served by another's load.
    Collapse,
    StandIn,
    Fallback,
    Write,
    Invalidation,
    HookFault,
    Flush,
    FlushFailure,
    /// This node has compared all its copies of writes with Redis.
    Sync,
    /// The origin differed from a write that is still cached.
    Repair,
    /// A hit was compared with the origin, and they agreed or not.
    AuditedFresh,
    AuditedStale,
}

impl Event {
    pub const ALL: [Self; 17] = [
        Self::MemoryHit,
        Self::RedisHit,
        Self::Miss,
        Self::Load,
        Self::LoadFailure,
        Self::Collapse,
        Self::StandIn,
        Self::Fallback,
        Self::Write,
        Self::Invalidation,
        Self::HookFault,
        Self::Flush,
        Self::FlushFailure,
        Self::Sync,
        Self::Repair,
        Self::AuditedFresh,
        Self::AuditedStale,
    ];

    pub fn counter_name(self) -> &'static str {
        match self {
            Self::MemoryHit => "memory_hits",
            Self::RedisHit => "redis_hits",
            Self::Miss => "misses",
            Self::Load => "loads",
            Self::LoadFailure => "load_failures",
            Self::Collapse => "collapsed",
            Self::StandIn => "stand_ins",
            Self::Fallback => "fallbacks",
            Self::Write => "writes",
            Self::Invalidation => "invalidations",
            Self::HookFault => "hook_faults",
            Self::Flush => "flushed",
            Self::FlushFailure => "flush_failures",
            Self::Sync => "syncs",
            Self::Repair => "repairs",
            Self::AuditedFresh => "audited_fresh",
            Self::AuditedStale => "audited_stale",
        }
    }
}

/// A cache's counts and timings. They outlive every reload.
#[derive(Default)]
pub struct Counters {
    events: [AtomicU64; Event::ALL.len()],
    pub read_time: Arc<Histogram>,
    pub load_time: Arc<Histogram>,
    pub hook_time: Arc<Histogram>,
    /// The age of the oldest hit that an audit has found stale.
    pub oldest_stale_ms: AtomicU64,
    /// When the origin's feed was last known to be current, by the node's clock.
    pub followed_at: AtomicU64,
}

impl Counters {
    pub fn note(&self, event: Event) {
        self.events[event as usize].fetch_add(1, Relaxed);
    }

    pub fn get(&self, event: Event) -> u64 {
        self.events[event as usize].load(Relaxed)
    }

    /// How many hits the next one stands for, if it is to be timed.
    pub fn next_sample_weight(&self) -> Option<u64> {
        match self.get(Event::MemoryHit) {
            ..HITS_ALL_TIMED => Some(1),
            hits => hits.is_multiple_of(HITS_PER_SAMPLE).then_some(HITS_PER_SAMPLE),
        }
    }
}
