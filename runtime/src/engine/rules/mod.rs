//! What a cache's policy and settings decide: its keys, what it keeps, and for how long.

mod admission;
mod explain;
mod freshness;
mod naming;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use self::admission::Admitted;
pub use self::explain::Explanation;
pub use self::freshness::{Priority, Refresh, Wanted};
pub use self::naming::{Lookup, Scan};
use crate::engine::context::Context;
use crate::engine::stats::{Event, Stats};
use crate::model::{CacheSpec, HookError, Limits, Settings, Timestamp, WriteMode};
use crate::policy::Policy;

/// One version of a cache's policy and settings. It stores nothing, and never changes.
pub struct Rules {
    pub spec: Arc<CacheSpec>,
    pub policy: Arc<Policy>,
    pub settings: Settings,
    /// Tells this policy's index hooks from any other's. Zero if it has no indexes.
    pub index_version: u32,
    pub stats: Arc<Stats>,
    pub context: Arc<Context>,
    /// Changes with every reload, and so ends what entries remember of the refresh rules.
    revision: u32,
}

impl Rules {
    pub fn new(
        spec: Arc<CacheSpec>,
        policy: Arc<Policy>,
        settings: Settings,
        revision: u32,
        stats: Arc<Stats>,
        context: Arc<Context>,
    ) -> Self {
        let index_version = if spec.indexes.is_empty() {
            0
        } else {
            xxhash_rust::xxh3::xxh3_64(policy.version.as_bytes()) as u32 | 1
        };
        Self { spec, policy, settings, index_version, stats, context, revision }
    }

    pub fn limits(&self) -> &Limits {
        &self.context.config.limits
    }

    pub fn now(&self) -> Timestamp {
        self.context.clock.now()
    }

    pub fn writes_behind(&self) -> bool {
        self.settings.write == WriteMode::Behind
    }

    /// Calls a hook, and notes its time and any fault.
    fn ask<T>(&self, hook: impl FnOnce(&Policy) -> Result<T, HookError>) -> Result<T, HookError> {
        let _timing = self.stats.counters.hook_time.start();
        hook(&self.policy).map_err(|fault| self.note_hook_fault(fault))
    }

    fn note_hook_fault(&self, fault: HookError) -> HookError {
        self.stats.note_fault(Event::HookFault, &fault);
        fault
    }
}
