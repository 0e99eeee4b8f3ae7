//! The shape of `larder.toml`.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;

use super::origin::OriginSetting;
use super::redis::RedisTable;
use super::snapshot::SnapshotTable;
use super::typed::{Typed, get};
use super::units::{Name, Percent, Period, Size};
use super::{CacheConfig, CachesConfig, Config, NodeConfig, Sources};
use crate::model::{Eviction, Lifetime, Limits, OriginSpec, Overrides, SingleFlight, WriteMode};

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct File {
    listen: Option<Typed<SocketAddr>>,
    policies: Option<Typed<PathBuf>>,
    data_dir: Option<Typed<PathBuf>>,
    service: Option<Typed<Name>>,
    enabled: Option<Typed<bool>>,
    memory: MemoryTable,
    redis: RedisTable,
    limits: LimitsTable,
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
                listen: flags
                    .listen
                    .or(get(self.listen))
                    .unwrap_or((Ipv4Addr::LOCALHOST, 7700).into()),
                policies: path(&flags.policies, self.policies, "policies"),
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
            caches: CachesConfig {
                enabled: get(self.enabled).unwrap_or(true),
                demo: flags.demo,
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

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct LimitsTable {
    max_key_size: Option<Typed<Size>>,
    max_value_size: Option<Typed<Size>>,
    max_json_depth: Option<Typed<NonZeroUsize>>,
    max_batch_keys: Option<Typed<NonZeroUsize>>,
    max_batch_size: Option<Typed<Size>>,
    max_module_size: Option<Typed<Size>>,
    max_guest_memory: Option<Typed<Size>>,
    hook_timeout: Option<Typed<Period>>,
    hook_timeout_per_mib: Option<Typed<Duration>>,
    transaction_timeout: Option<Typed<Period>>,
    max_transactions: Option<Typed<NonZeroUsize>>,
    max_unflushed_writes: Option<Typed<NonZeroUsize>>,
    max_connections: Option<Typed<NonZeroUsize>>,
    max_waiters: Option<Typed<NonZeroUsize>>,
    max_queued_loads: Option<Typed<NonZeroUsize>>,
}

impl From<LimitsTable> for Limits {
    fn from(table: LimitsTable) -> Self {
        let size = |setting, default| get(setting).map_or(default, |Size(bytes)| bytes);
        let count = |setting, default| get(setting).map_or(default, NonZeroUsize::get);
        let default = Self::default();
        Self {
            max_key_size: size(table.max_key_size, default.max_key_size),
            max_value_size: size(table.max_value_size, default.max_value_size),
            max_json_depth: count(table.max_json_depth, default.max_json_depth),
            max_batch_keys: count(table.max_batch_keys, default.max_batch_keys),
            max_batch_size: size(table.max_batch_size, default.max_batch_size),
            max_module_size: size(table.max_module_size, default.max_module_size),
            max_guest_memory: size(table.max_guest_memory, default.max_guest_memory),
            hook_timeout: get(table.hook_timeout).map_or(default.hook_timeout, |period| period.0),
            hook_timeout_per_mib: get(table.hook_timeout_per_mib)
                .unwrap_or(default.hook_timeout_per_mib),
            transaction_timeout: get(table.transaction_timeout)
                .map_or(default.transaction_timeout, |period| period.0),
            max_transactions: count(table.max_transactions, default.max_transactions),
            max_unflushed_writes: count(table.max_unflushed_writes, default.max_unflushed_writes),
            max_connections: count(table.max_connections, default.max_connections),
            max_waiters: count(table.max_waiters, default.max_waiters),
            max_queued_loads: count(table.max_queued_loads, default.max_queued_loads),
        }
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(try_from = "CacheTable")]
struct DefaultsTable(Overrides);

impl TryFrom<CacheTable> for DefaultsTable {
    type Error = &'static str;

    fn try_from(table: CacheTable) -> Result<Self, Self::Error> {
        match CacheConfig::from(table) {
            CacheConfig { origin: None, settings } => Ok(Self(settings)),
            _ => Err("an `origin` belongs to one cache; move it to `[caches.NAME]`"),
        }
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct CacheTable {
    origin: Option<OriginSetting>,
    enabled: Option<Typed<bool>>,
    expire_after_write: Option<Typed<Lifetime>>,
    expire_after_access: Option<Typed<Lifetime>>,
    expiry_jitter: Option<Typed<Percent>>,
    early_refresh: Option<Typed<Duration>>,
    stale_on_failure: Option<Typed<Duration>>,
    stale_on_timeout: Option<Typed<Duration>>,
    remember_absence: Option<Typed<Duration>>,
    load_timeout: Option<Typed<Period>>,
    max_concurrent_loads: Option<Typed<NonZeroUsize>>,
    max_entries: Option<Typed<NonZeroUsize>>,
    single_flight: Option<Typed<SingleFlight>>,
    eviction: Option<Typed<Eviction>>,
    keep_quota: Option<Typed<Percent>>,
    hard_limit: Option<Typed<bool>>,
    write: Option<Typed<WriteMode>>,
    follow: Option<Typed<bool>>,
    flush_interval: Option<Typed<Period>>,
    sync_interval: Option<Typed<Period>>,
    reconcile_interval: Option<Typed<Period>>,
    reconcile_batch: Option<Typed<NonZeroUsize>>,
    snapshot: Option<SnapshotTable>,
}

impl From<CacheTable> for CacheConfig {
    fn from(table: CacheTable) -> Self {
        Self {
            settings: Overrides {
                enabled: get(table.enabled),
                expire_after_write: get(table.expire_after_write),
                expire_after_access: get(table.expire_after_access),
                expiry_jitter: get(table.expiry_jitter).map(|percent| percent.0),
                early_refresh: get(table.early_refresh),
                stale_on_failure: get(table.stale_on_failure),
                stale_on_timeout: get(table.stale_on_timeout),
                remember_absence: get(table.remember_absence),
                load_timeout: get(table.load_timeout).map(|period| period.0),
                max_concurrent_loads: get(table.max_concurrent_loads),
                max_entries: get(table.max_entries),
                single_flight: get(table.single_flight),
                eviction: get(table.eviction),
                keep_quota: get(table.keep_quota).map(|percent| percent.0),
                hard_limit: get(table.hard_limit),
                write: get(table.write),
                flush_interval: get(table.flush_interval).map(|period| period.0),
                sync_interval: get(table.sync_interval).map(|period| period.0),
                reconcile_interval: get(table.reconcile_interval).map(|period| period.0),
                reconcile_batch: get(table.reconcile_batch),
                snapshot: table.snapshot.map(SnapshotTable::into_spec),
                // Left unfollowed, a chain of caches would be stale at every change.
                follow: get(table.follow).or(matches!(
                    table.origin,
                    Some(OriginSetting(OriginSpec::Larder { .. }))
                )
                .then_some(true)),
            },
            origin: table.origin.map(|origin| origin.0),
        }
    }
}
