//! Measures staleness by comparing a sample of hits with the origin. It changes nothing.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::timeout;

use crate::engine::cache::Cache;
use crate::engine::context::work_on;
use crate::engine::rules::Priority;
use crate::engine::stats::Event;
use crate::memory::MemoryEntry;
use crate::model::{Key, ValueKind};

impl Cache {
    pub fn audit_by_chance(self: &Arc<Self>, key: &Key, cached: &MemoryEntry, age: Duration) {
        // Half of the turns at the origin stay free for readers.
        let has_room =
            || self.state.limiter.running() * 2 < self.rules.settings.max_concurrent_loads;
        if fastrand::f64() < self.rules.settings.audit && has_room() {
            self.context.spawn(self.clone().audit(key.clone(), cached.clone(), age));
        }
    }

    async fn audit(self: Arc<Self>, key: Key, cached: MemoryEntry, age: Duration) -> Option<()> {
        let _slot = self.enter(Priority::NowOrNever).await.ok()?;
        let reading = self.origin.as_ref()?.read(&key);
        let bytes = timeout(self.rules.settings.load_timeout, reading).await.ok()?.ok()?;
        let (current, served) = (self.rules.check(bytes).await.ok()?, cached.value());
        let is_same = match (current, served) {
            (Some(current), Some(served)) if self.rules.spec.value_kind == ValueKind::Json => {
                work_on(current.bytes.len(), move || is_same_json(&current.bytes, &served.bytes))
                    .await
            }
            (current, served) => current == served,
        };
        if is_same {
            self.stats.note(Event::AuditedFresh);
        // If the entry has been replaced since, the origin may have changed only after the hit.
        } else if self.tiers.memory.peek(&key).is_some_and(|now| now.id == cached.id) {
            self.stats.counters.oldest_stale_ms.fetch_max(age.as_millis() as u64, Relaxed);
            let age = humantime::format_duration(age);
            self.stats.note_fault(
                Event::AuditedStale,
                &format!("a hit on `{key}`, {age} old, differed from the origin"),
            );
        }
        Some(())
    }
}

/// A written value may be spelled otherwise at the origin.
fn is_same_json(one: &[u8], other: &[u8]) -> bool {
    let parse = |bytes| serde_json::from_slice::<serde_json::Value>(bytes).ok();
    one == other || parse(one).is_some_and(|one| Some(one) == parse(other))
}
