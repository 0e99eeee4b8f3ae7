//! What a cache's policy and settings decide: its keys, what it keeps, and for how long.

mod admission;
mod freshness;
mod naming;
mod spelling;
mod tap;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

pub use self::admission::Admitted;
pub use self::freshness::{Priority, Refresh, Trouble, Wanted};
pub use self::naming::{Lookup, Scan};
pub use self::tap::{Inbox, Observation, Question, Tap};
use crate::engine::context::Context;
use crate::engine::stats::Stats;
use crate::model::{
    CacheSpec, Error, Hook, HookError, Limits, Settings, Skew, Timestamp, WriteMode,
};
use crate::policy::Policy;
use crate::telemetry::{Span, traced};

/// One version of a cache's policy and settings. It stores nothing, and never changes.
pub struct Rules {
    pub spec: Arc<CacheSpec>,
    pub policy: Arc<Policy>,
    pub settings: Settings,
    /// Tells this policy's index hooks from any other's. Zero if it has no indexes.
    pub index_version: u32,
    pub stats: Arc<Stats>,
    pub context: Arc<Context>,
    /// While the policy has a shadow.
    pub tap: Option<Tap>,
    /// Differs for every reload and every profile, and so ends what entries remember of the refresh rules.
    revision: u32,
}

impl Rules {
    pub fn new(
        spec: Arc<CacheSpec>,
        policy: Arc<Policy>,
        settings: Settings,
        stats: Arc<Stats>,
        context: Arc<Context>,
    ) -> Self {
        let index_version = if spec.indexes.is_empty() {
            0
        } else {
            xxhash_rust::xxh3::xxh3_64(policy.version.as_bytes()) as u32 | 1
        };
        static NEXT_REVISION: AtomicU32 = AtomicU32::new(1);
        let revision = NEXT_REVISION.fetch_add(1, Relaxed);
        Self { spec, policy, settings, index_version, stats, context, tap: None, revision }
    }

    pub fn with_tap(self, tap: Option<Tap>) -> Self {
        Self { tap, ..self }
    }

    pub fn limits(&self) -> &Limits {
        &self.context.config.limits
    }

    pub fn skew(&self) -> Skew {
        self.context.clock.skew()
    }

    pub fn now(&self) -> Timestamp {
        self.context.clock.now()
    }

    pub fn writes_behind(&self) -> bool {
        self.settings.write == WriteMode::Behind
    }

    /// Runs a read in a span of its own, if spans are sent.
    pub fn in_read_span<T>(
        &self,
        read: impl Future<Output = Result<T, Error>>,
    ) -> impl Future<Output = Result<T, Error>> {
        traced(|| Span::Read(self.policy.about(&self.spec)), read)
    }

    /// Calls a hook, and notes its time and any fault.
    fn ask<T>(&self, hook: impl FnOnce(&Policy) -> Result<T, HookError>) -> Result<T, HookError> {
        let _timing = self.stats.counters.hook_time.start();
        hook(&self.policy).map_err(|fault| self.note_hook_fault(fault))
    }

    fn note_hook_fault(&self, fault: HookError) -> HookError {
        self.stats.note_hook_fault(&fault);
        fault
    }

    /// For an answer that the host has had to refuse.
    pub fn note_failure(&self, hook: Hook, cause: String) {
        self.note_hook_fault(self.policy.failure(&self.spec, hook, cause));
    }
}
