//! What the service holds and how it is doing: caches, keys, policies and health.

use std::num::NonZeroUsize;
use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine as _};
use serde_json::{Value, json};

use super::problem::Problem;
use super::{Reply, Request, Response, query, reply};
use crate::engine::{Cache, Engine, Event};
use crate::model::text::excerpt;
use crate::model::{Lifetime, MissPolicy, PartSpec, Settings, SingleFlight};

const DEFAULT_PAGE: usize = 1000;

pub fn index() -> Response {
    let routes = [
        "GET|PUT|DELETE /v1/caches/NAME/entry?PART=…",
        "POST|DELETE /v1/caches/NAME/lease?PART=…",
        "POST /v1/caches/NAME/get-many|set-many|remove-many",
        "GET|PUT|DELETE /v1/caches/NAME/all?PART=…",
        "POST|DELETE /v1/caches/NAME/all/lease?PART=…",
        "GET /v1/caches/NAME/items|keys",
        "POST /v1/caches/NAME/changes",
        "POST /v1/transactions/NAME/commit|rollback",
        "GET /v1/caches/NAME/unflushed|snapshots",
        "POST /v1/caches/NAME/flush|unflushed/retry|unflushed/drop|snapshots|snapshots/restore",
        "POST /v1/invalidate",
        "GET /v1/changes",
        "GET /v1/caches|/v1/caches/NAME|/v1/policies",
        "GET /healthz|/readyz",
    ];
    reply::json(&json!({"name": "larder", "version": env!("CARGO_PKG_VERSION"), "routes": routes}))
}

pub fn health() -> Response {
    reply::json(&json!({"status": "ok"}))
}

/// A node without its Redis still answers reads, so it stays ready.
pub async fn readiness(engine: &Engine) -> Response {
    reply::json(&match engine.redis_status().await {
        None => json!({"status": "ok"}),
        Some(Ok(())) => json!({"status": "ok", "redis": "ok"}),
        Some(Err(why)) => json!({"status": "degraded", "redis": why.to_string()}),
    })
}

pub fn policies(engine: &Engine) -> Response {
    let catalog = engine.catalog();
    let modules = catalog.policies.iter().map(|policy| {
        let caches: Vec<_> = policy.caches.iter().map(|cache| &cache.name).collect();
        json!({"file": policy.name(), "sha256": policy.digest, "caches": caches})
    });
    let errors = catalog
        .problems
        .iter()
        .map(|problem| json!({"file": problem.file, "error": problem.error}));
    reply::json(&json!({"modules": Value::from_iter(modules), "errors": Value::from_iter(errors)}))
}

pub fn caches(engine: &Engine) -> Response {
    let catalog = engine.catalog();
    let mut caches: Vec<_> = catalog.caches().collect();
    caches.sort_by_key(|cache| &cache.spec.name);
    reply::json(
        &json!({"caches": Value::from_iter(caches.into_iter().map(|cache| describe(cache)))}),
    )
}

pub fn cache(engine: &Engine, name: &str) -> Reply {
    Ok(reply::json(&describe(&*engine.cache(name)?)))
}

pub async fn keys(engine: &Engine, name: &str, request: Request) -> Reply {
    let cache = engine.cache(name)?;
    let (mut cursor, mut limit) = (None, DEFAULT_PAGE.min(engine.limits().max_batch_keys));
    for (name, text) in query::parameters(request.uri())? {
        let refuse = |rule| Problem::bad_request(format!("`{}` {rule}", excerpt(&name)));
        match &*name {
            "limit" => {
                limit = text
                    .parse::<NonZeroUsize>()
                    .map_err(|_| refuse("must be a number above zero"))?
                    .get()
            }
            "cursor" => {
                let decoded = BASE64_URL_SAFE_NO_PAD
                    .decode(&*text)
                    .ok()
                    .and_then(|bytes| String::from_utf8(bytes).ok());
                let decoded = decoded.and_then(|text| text.strip_prefix('>').map(str::to_owned));
                cursor =
                    Some(decoded.ok_or_else(|| refuse("must be the `next` of an earlier page"))?);
            }
            _ => return Err(refuse("is not a parameter here; there are `limit` and `cursor`")),
        }
    }
    let page = cache.keys(cursor, limit).await?;
    let keys = Value::from_iter(page.keys.iter().map(|key| cache.spec.key_as_json(key)));
    // The mark keeps a cursor from being empty, which a client's loop would take for the end.
    let next = page.next.map(|next| BASE64_URL_SAFE_NO_PAD.encode(format!(">{next}")));
    Ok(reply::json(&json!({"keys": keys, "next": next})))
}

fn describe(cache: &Cache) -> Value {
    let spec = &cache.spec;
    let (entries, bytes) = cache.usage();
    json!({
        "name": spec.name,
        "policy": cache.policy.name(),
        "layout": spec.layout().to_string(),
        "redis_table": cache.table.as_ref().map(|table| &table.name),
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
        "origin": cache.origin.as_ref().map(|origin| origin.describe()),
        "indexes": spec.indexes,
        "feed_error": cache.feed_error(),
        "preloaded": cache.is_preloaded(),
        "has_snapshots": cache.archive.is_some(),
        "snapshot_error": cache.snapshot_error(),
        "settings": describe_settings(&cache.settings),
        "memory": {"entries": entries, "bytes": bytes},
        "backlog": cache.backlog(),
        "counters": Value::from_iter(Event::ALL.map(|event| (event.counter_name(), cache.count(event)))),
    })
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
        "load_timeout": time(settings.load_timeout),
        "max_concurrent_loads": settings.max_concurrent_loads,
        "max_entries": settings.max_entries,
        "eviction": settings.eviction.as_str(),
        "keep_quota": format!("{}%", settings.keep_quota),
        "hard_limit": settings.hard_limit,
        "write": settings.write.as_str(),
        "follow": settings.follow,
        "flush_interval": time(settings.flush_interval),
        "sync_interval": time(settings.sync_interval),
        "reconcile_interval": time(settings.reconcile_interval),
        "reconcile_batch": settings.reconcile_batch,
        "single_flight": match settings.single_flight {
            SingleFlight::None => "none",
            SingleFlight::Local => "local",
            SingleFlight::Redis => "redis",
        },
    })
}
