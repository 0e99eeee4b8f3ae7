//! A cache as JSON: its shape, its settings and how it is doing.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde_json::{Value, json};

use crate::engine::{BOUNDS, Cache, Event, Histogram};
use crate::model::{Lifetime, MissPolicy, PartSpec, Settings, SingleFlight, WriteMode};

pub fn describe(cache: &Cache) -> Value {
    let ((entries, bytes), counters) = (cache.tiers.memory.usage(), &cache.stats.counters);
    let mut all = describe_shape(cache);
    for (name, value) in [
        ("redis_table", json!(cache.tiers.table.as_ref().map(|table| &table.name))),
        ("origin", json!(cache.origin.as_ref().map(|origin| origin.describe()))),
        ("hook_error", json!(cache.stats.hook_error())),
        ("feed_error", json!(cache.feed.error())),
        ("feed_lag_bytes", json!(cache.feed.retained_bytes())),
        (
            "refuses_older_writes",
            json!(cache.write_behind.as_ref().and_then(|behind| behind.refuses_older_writes())),
        ),
        ("keeps_other_columns", json!(keeps_other_columns(cache))),
        ("preloaded", json!(cache.preloader.is_preloaded())),
        ("has_snapshots", json!(cache.snapshotter.is_some())),
        ("snapshot_error", json!(cache.snapshot_error())),
        ("memory", json!({"entries": entries, "bytes": bytes})),
        ("backlog", json!(cache.loader.state.backlog())),
        (
            "counters",
            Value::from_iter(Event::ALL.map(|event| (event.counter_name(), counters.get(event)))),
        ),
        ("oldest_stale_ms", json!(counters.oldest_stale_ms.load(Relaxed))),
        (
            "latency",
            json!({"read": describe_time(&counters.read_time), "load": describe_time(&counters.load_time), "hook": describe_time(&counters.hook_time)}),
        ),
    ] {
        all[name] = value;
    }
    all
}

/// Whether a write leaves the columns that it does not name. A Larder in front of this one asks.
fn keeps_other_columns(cache: &Cache) -> bool {
    let at_origin = cache.origin.as_ref().and_then(|origin| origin.writer()?.keeps_other_columns());
    cache.settings.write != WriteMode::None && at_origin == Some(true)
}

/// What is known of it before it has served.
pub fn describe_shape(cache: &Cache) -> Value {
    let spec = &cache.spec;
    json!({
        "name": spec.name,
        "policy": cache.policy.name(),
        "layout": spec.layout().to_string(),
        "scope": if spec.global { "global" } else { "service" },
        "parts": Value::from_iter(spec.parts.iter().map(describe_part)),
        "value": {"kind": spec.value_kind_name(), "choices": spec.choices()},
        "plan": spec.plan_name(),
        "on_miss": match spec.miss_policy {
            MissPolicy::Load => "load",
            MissPolicy::FallbackOnFailure => "fallback-on-failure",
            MissPolicy::LoadInBackground => "load-in-background",
        },
        "depends_on": spec.depends_on,
        "spelling": spec.spelling.as_ref().map(ToString::to_string),
        "indexes": spec.indexes,
        "profiles": Value::from_iter(spec.profiles.iter().map(|(name, _)| name.as_str())),
        "settings": describe_settings(&cache.settings),
    })
}

/// The last count is for what is past every bound.
fn describe_time(histogram: &Histogram) -> Value {
    json!({"bounds": BOUNDS, "counts": histogram.counts(), "seconds": histogram.seconds()})
}

fn describe_part(part: &PartSpec) -> Value {
    json!({
        "name": part.name,
        "kind": part.kind_name(),
        "choices": part.choices(),
        "role": part.role_name(),
        "nullable": part.nullable,
        "normalized": part.normalized,
    })
}

/// In the words of the config file.
fn describe_settings(settings: &Settings) -> Value {
    let time = |duration: Duration| humantime::format_duration(duration).to_string();
    let lifetime = |lifetime| match lifetime {
        Lifetime::For(duration) => time(duration),
        Lifetime::Forever => "never".to_owned(),
    };
    json!({
        "enabled": settings.enabled,
        "expire_after_write": lifetime(settings.expire_after_write),
        "expire_after_access": lifetime(settings.expire_after_access),
        "expiry_jitter": format!("{}%", settings.expiry_jitter),
        "early_refresh": time(settings.early_refresh),
        "stale_on_failure": time(settings.stale_on_failure),
        "stale_on_timeout": time(settings.stale_on_timeout),
        "remember_absence": time(settings.remember_absence),
        "revalidate_for": time(settings.revalidate_for),
        "soft_timeout": time(settings.soft_timeout),
        "load_group": settings.load_group.as_ref().map(|group| &group.name),
        "max_loads_per_partition": settings.max_loads_per_partition,
        "load_timeout": time(settings.load_timeout),
        "max_concurrent_loads": settings.max_concurrent_loads,
        "max_entries": settings.max_entries,
        "eviction": settings.eviction.as_str(),
        "keep_quota": format!("{}%", settings.keep_quota),
        "hard_limit": settings.hard_limit,
        "write": settings.write.as_str(),
        "follow": settings.follow,
    "max_staleness": lifetime(settings.max_staleness).replace("never", "off"),
        "flush_interval": time(settings.flush_interval),
        "sync_interval": time(settings.sync_interval),
        "reconcile_interval": time(settings.reconcile_interval),
        "reconcile_batch": settings.reconcile_batch,
        "audit": format!("{}%", (settings.audit * 1e8).round() / 1e6),
        "single_flight": match settings.single_flight {
            SingleFlight::None => "none",
            SingleFlight::Local => "local",
            SingleFlight::Redis => "redis",
        },
    })
}
