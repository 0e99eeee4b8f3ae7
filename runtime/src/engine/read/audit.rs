//! Measures staleness by comparing a sample of hits with the origin. It changes nothing.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::timeout;

use crate::engine::context::work_on;
use crate::engine::load::Loader;
use crate::engine::rules::Priority;
use crate::engine::stats::Event;
use crate::memory::MemoryEntry;
use crate::model::{Key, ValueKind};

pub fn audit_by_chance(
    loader: &Loader,
    key: &Key,
    entry: impl FnOnce() -> Option<MemoryEntry>,
    age: Duration,
) {
    let rules = &loader.ends.tiers.rules;
    // Half of the turns at the origin stay free for readers.
    let has_room =
        || loader.state.limits.of_cache.running() * 2 < rules.settings.max_concurrent_loads;
    if fastrand::f64() < rules.settings.audit
        && has_room()
        && let Some(cached) = entry()
    {
        rules.context.spawn(audit(loader.clone(), key.clone(), cached, age));
    }
}

async fn audit(loader: Loader, key: Key, cached: MemoryEntry, age: Duration) -> Option<()> {
    let (tiers, rules) = (&loader.ends.tiers, &loader.ends.tiers.rules);
    let _turn = loader.enter(std::slice::from_ref(&key), Priority::NowOrNever).await.ok()?;
    let reading = loader.ends.origin.as_ref()?.read(&key);
    let bytes = timeout(rules.settings.load_timeout, reading).await.ok()?.ok()?;
    let (current, served) = (rules.rewritten(&key, bytes.into()).await.ok()?, cached.value());
    let is_same = match (current, served) {
        (Some(current), Some(served)) if rules.spec.value_kind == ValueKind::Json => {
            work_on(current.bytes.len(), move || is_same_json(&current.bytes, &served.bytes)).await
        }
        (current, served) => current == served,
    };
    if is_same {
        rules.stats.note(Event::AuditedFresh);
    // If the entry has been replaced since, the origin may have changed only after the hit.
    } else if tiers.memory.peek(&key).is_some_and(|now| now.id == cached.id) {
        rules.stats.counters.oldest_stale_ms.fetch_max(age.as_millis() as u64, Relaxed);
        let age = humantime::format_duration(age);
        rules.stats.note_fault(
            Event::AuditedStale,
            &format!("a hit on `{key}`, {age} old, differed from the origin"),
        );
    }
    Some(())
}

/// A written value may be spelled otherwise at the origin.
fn is_same_json(one: &[u8], other: &[u8]) -> bool {
    let parse = |bytes| serde_json::from_slice::<serde_json::Value>(bytes).ok();
    one == other || parse(one).is_some_and(|one| Some(one) == parse(other))
}
