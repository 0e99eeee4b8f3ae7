//! What has happened in one cache.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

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
    /// The origin differed from a write that is still cached.
    Repair,
}

impl Event {
    pub const ALL: [Self; 14] = [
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
        Self::Repair,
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
            Self::Repair => "repairs",
        }
    }
}

#[derive(Default)]
pub struct Counters([AtomicU64; Event::ALL.len()]);

impl Counters {
    pub fn note(&self, event: Event) {
        self.0[event as usize].fetch_add(1, Relaxed);
    }

    pub fn get(&self, event: Event) -> u64 {
        self.0[event as usize].load(Relaxed)
    }
}
