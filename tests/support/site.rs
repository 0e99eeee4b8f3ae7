//! The files and servers around a node: its policies folder, config file and origin.

use std::path::{Path, PathBuf};

use tempfile::TempDir;
use toml::Table;

use super::{Origin, Redis, module};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Backend {
    Memory,
    Redis,
    Cluster,
    Sentinel,
    /// Sentinel, where a `World` goes through a failover before the test begins.
    AfterFailover,
}

/// Each module's caches that have an origin, with their parts.
const CACHES: [(&str, &[&str]); 6] = [
    (
        "music",
        &[
            "song id",
            "app-settings",
            "artists filter sort",
            "artist-pages artist page locale",
            "new-videos page",
            "follow artist account",
            "reaction song account",
        ],
    ),
    ("shop", &["product-card id", "price sku"]),
    (
        "lab",
        &[
            "pair a b",
            "search text page.offset page.limit exact mood year",
            "rate id",
            "member club id",
            "plain group id",
            "deferred group id",
            "refreshed group id",
            "refreshed-behind group id",
        ],
    ),
    ("news", &["article id", "headlines section page", "token id", "report id", "route from to"]),
    (
        "choosy",
        &[
            "cohort user",
            "public id",
            "picky id",
            "careless how",
            "counter id",
            "hot id",
            "ticket code",
        ],
    ),
    ("hostile", &["bad-key how", "bad-store how", "bad-refresh how", "bad-fallback how"]),
];

pub struct Site {
    folder: TempDir,
    pub origin: Origin,
    pub backend: Backend,
    redis: Option<Redis>,
    base_config: Table,
}

impl Site {
    /// `config` is laid over settings that point the modules' caches at the origin.
    pub async fn new(backend: Backend, modules: &[&str], config: &str) -> Self {
        let origin = Origin::start().await;
        // Compiling is slow in a debug build, so every test shares the compiled modules.
        let mut base = format!(
            "listen = '127.0.0.1:0'\ndata_dir = '{}/larder'\n",
            env!("CARGO_TARGET_TMPDIR")
        );
        base += "defaults.load_timeout = '1m'\n";
        let redis = Redis::of(backend).await;
        if let Some(Redis { config, .. }) = &redis {
            // Patient, so that a busy machine is not taken for an outage.
            base += &format!("redis = {{ {config}, timeout = '20s', claim_lifetime = '1m' }}\n");
        }
        for cache in
            CACHES.iter().filter(|(name, _)| modules.contains(name)).flat_map(|(_, caches)| *caches)
        {
            let mut words = cache.split(' ');
            let name = words.next().unwrap();
            let query: Vec<_> = words.map(|part| format!("{part}={{{part}}}")).collect();
            base += &format!(
                "caches.{name}.origin.http = 'http://{}/{name}?{}'\n",
                origin.address,
                query.join("&")
            );
        }
        let site = Self {
            folder: TempDir::new().unwrap(),
            origin,
            backend,
            redis,
            base_config: base.parse().unwrap(),
        };
        std::fs::create_dir(site.path("policies")).unwrap();
        modules.iter().for_each(|name| site.install(name, name));
        site.write_config(config);
        site
    }

    pub fn redis(&self) -> &Redis {
        self.redis.as_ref().unwrap()
    }

    pub fn redis_mut(&mut self) -> &mut Redis {
        self.redis.as_mut().unwrap()
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder().join(name)
    }

    /// Adds to the settings that every later config is laid over.
    pub fn extend_base(&mut self, config: &str) {
        overlay(&mut self.base_config, config.parse().unwrap());
    }

    pub fn write_config(&self, config: &str) {
        let mut table = self.base_config.clone();
        overlay(&mut table, config.parse().unwrap());
        std::fs::write(self.path("larder.toml"), table.to_string()).unwrap();
    }

    /// Puts a module in the policies folder as `NAME.wasm`, by an atomic rename.
    pub fn install(&self, source: &str, name: &str) {
        std::fs::copy(module(source), self.path("draft")).unwrap();
        std::fs::rename(self.path("draft"), self.path(&format!("policies/{name}.wasm"))).unwrap();
    }
}

fn overlay(table: &mut Table, over: Table) {
    for (key, value) in over {
        match (table.get_mut(&key), value) {
            (Some(toml::Value::Table(inner)), toml::Value::Table(over)) => overlay(inner, over),
            (_, value) => _ = table.insert(key, value),
        }
    }
}
