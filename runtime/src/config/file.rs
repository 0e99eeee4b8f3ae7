//! The shape of `larder.toml`.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::address::DEFAULT_LISTEN;
use super::cache::{CacheTable, DefaultsTable};
use super::limits::LimitsTable;
use super::policy_settings::PolicySettings;
use super::redis::RedisTable;
use super::security::SecurityTable;
use super::typed::{OrOff, Typed, get};
use super::units::{Name, Size};
use super::{CacheConfig, CachesConfig, Config, NodeConfig, Sources};

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct File {
    listen: Option<Typed<SocketAddr>>,
    resp_listen: Option<Typed<OrOff<SocketAddr>>>,
    resp_default_cache: Option<Typed<Name>>,
    policies: Option<Typed<PathBuf>>,
    accept_pushes: Option<Typed<bool>>,
    data_dir: Option<Typed<PathBuf>>,
    service: Option<Typed<Name>>,
    enabled: Option<Typed<bool>>,
    memory: MemoryTable,
    redis: RedisTable,
    limits: LimitsTable,
    security: SecurityTable,
    settings: BTreeMap<String, PolicySettings>,
    load_groups: BTreeMap<String, LoadGroupTable>,
    defaults: DefaultsTable,
    caches: BTreeMap<String, CacheTable>,
}

impl File {
    /// Paths in the file are relative to `folder`.
    pub fn into_config(self, folder: &Path, flags: &Sources) -> Result<Config, String> {
        let path = |flag: &Option<PathBuf>, setting, default: &str| {
            flag.clone().unwrap_or_else(|| {
                folder.join(get(setting).unwrap_or_else(|| PathBuf::from(default)))
            })
        };
        Ok(Config {
            node: NodeConfig {
                listen: flags.listen.or(get(self.listen)).unwrap_or(DEFAULT_LISTEN),
                resp_listen: flags
                    .resp_listen
                    .or(get(self.resp_listen).map(|address| address.0))
                    .flatten(),
                security: self.security.into_security(folder, flags)?,
                policies: path(&flags.policies, self.policies, "policies"),
                accepts_pushes: get(self.accept_pushes).unwrap_or(false),
                data_dir: path(&flags.data_dir, self.data_dir, ".larder"),
                service: flags
                    .service
                    .clone()
                    .or(get(self.service).map(|name| name.0))
                    .unwrap_or_else(|| "default".to_owned()),
                max_memory: get(self.memory.max_size).map_or(256 << 20, |size| size.0),
                limits: self.limits.into(),
                redis: self.redis.into_spec(folder, flags.redis.as_ref())?,
            },
            policy_settings: self
                .settings
                .into_iter()
                .map(|(module, settings)| (module, settings.0))
                .collect(),
            caches: CachesConfig {
                enabled: get(self.enabled).unwrap_or(true),
                demo: flags.demo,
                resp_default_cache: get(self.resp_default_cache).map(|name| name.0),
                load_groups: self
                    .load_groups
                    .into_iter()
                    .map(|(name, group)| (name, group.max_concurrent_loads.0.get()))
                    .collect(),
                trial: flags.trial,
                defaults: CacheConfig { origin: None, settings: self.defaults.0 }
                    .relative_to(folder)
                    .settings,
                by_name: self
                    .caches
                    .into_iter()
                    .map(|(name, table)| (name, CacheConfig::from(table).relative_to(folder)))
                    .collect(),
            },
        })
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct MemoryTable {
    max_size: Option<Typed<Size>>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a TOML table with `max_concurrent_loads`")]
struct LoadGroupTable {
    max_concurrent_loads: Typed<NonZeroUsize>,
}
