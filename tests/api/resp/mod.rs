//! The Redis protocol.

mod atomicity;
mod clients;
mod commands;
mod keyspace;
mod like_redis;
mod pipelines;

use crate::support::*;

const DEFAULT: &str = "resp_default_cache = 'kv'\n";

/// With a default cache, Django's two, and caches that have an origin.
async fn application(backend: Backend, config: &str) -> World {
    World::on(Site::new(backend, &["kv", "django", "music"], &format!("{DEFAULT}{config}")).await)
        .await
}
