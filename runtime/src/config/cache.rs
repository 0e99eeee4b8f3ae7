//! `[caches.NAME]` and `[defaults]`.

use std::num::NonZeroUsize;
use std::time::Duration;

use serde::Deserialize;

use super::CacheConfig;
use super::origin::OriginSetting;
use super::snapshot::SnapshotTable;
use super::typed::{OrOff, TableOrOff, Typed, get};
use super::units::{Name, Percent, Period, Share};
use crate::model::{Eviction, Lifetime, Overrides, SingleFlight, WriteMode};

#[derive(Debug, Default, Deserialize)]
#[serde(try_from = "CacheTable")]
pub struct DefaultsTable(pub Overrides);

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
pub struct CacheTable {
    origin: Option<TableOrOff<OriginSetting>>,
    enabled: Option<Typed<bool>>,
    expire_after_write: Option<Typed<Lifetime>>,
    expire_after_access: Option<Typed<Lifetime>>,
    expiry_jitter: Option<Typed<OrOff<Percent>>>,
    early_refresh: Option<Typed<OrOff<Duration>>>,
    stale_on_failure: Option<Typed<OrOff<Duration>>>,
    stale_on_timeout: Option<Typed<OrOff<Duration>>>,
    remember_absence: Option<Typed<OrOff<Duration>>>,
    revalidate_for: Option<Typed<OrOff<Duration>>>,
    soft_timeout: Option<Typed<OrOff<Duration>>>,
    max_loads_per_partition: Option<Typed<OrOff<NonZeroUsize>>>,
    load_group: Option<Typed<OrOff<Name>>>,
    load_timeout: Option<Typed<Period>>,
    max_concurrent_loads: Option<Typed<NonZeroUsize>>,
    max_entries: Option<Typed<OrOff<NonZeroUsize>>>,
    single_flight: Option<Typed<SingleFlight>>,
    eviction: Option<Typed<Eviction>>,
    keep_quota: Option<Typed<Percent>>,
    hard_limit: Option<Typed<bool>>,
    write: Option<Typed<WriteMode>>,
    follow: Option<Typed<bool>>,
    max_staleness: Option<Typed<OrOff<Period>>>,
    flush_interval: Option<Typed<Period>>,
    sync_interval: Option<Typed<Period>>,
    reconcile_interval: Option<Typed<Period>>,
    reconcile_batch: Option<Typed<NonZeroUsize>>,
    audit: Option<Typed<OrOff<Share>>>,
    snapshot: Option<TableOrOff<SnapshotTable>>,
}

impl From<CacheTable> for CacheConfig {
    fn from(table: CacheTable) -> Self {
        let duration =
            |setting| get(setting).map(|OrOff::<Duration>(duration)| duration.unwrap_or_default());
        Self {
            settings: Overrides {
                enabled: get(table.enabled),
                expire_after_write: get(table.expire_after_write),
                expire_after_access: get(table.expire_after_access),
                expiry_jitter: get(table.expiry_jitter)
                    .map(|percent| percent.0.map_or(0, |percent| percent.0)),
                early_refresh: duration(table.early_refresh),
                stale_on_failure: duration(table.stale_on_failure),
                stale_on_timeout: duration(table.stale_on_timeout),
                remember_absence: duration(table.remember_absence),
                revalidate_for: duration(table.revalidate_for),
                soft_timeout: duration(table.soft_timeout),
                max_loads_per_partition: get(table.max_loads_per_partition).map(|limit| limit.0),
                load_group: get(table.load_group).map(|group| group.0.map(|name| name.0)),
                load_timeout: get(table.load_timeout).map(|period| period.0),
                max_concurrent_loads: get(table.max_concurrent_loads),
                max_entries: get(table.max_entries).map(|limit| limit.0),
                single_flight: get(table.single_flight),
                eviction: get(table.eviction),
                keep_quota: get(table.keep_quota).map(|percent| percent.0),
                hard_limit: get(table.hard_limit),
                write: get(table.write),
                flush_interval: get(table.flush_interval).map(|period| period.0),
                sync_interval: get(table.sync_interval).map(|period| period.0),
                reconcile_interval: get(table.reconcile_interval).map(|period| period.0),
                reconcile_batch: get(table.reconcile_batch),
                audit: get(table.audit).map(|share| share.0.map_or(0.0, |share| share.0)),
                snapshot: table.snapshot.map(|snapshot| snapshot.0?.into_spec()),
                follow: get(table.follow),
                max_staleness: get(table.max_staleness).map(|bound| {
                    bound.0.map_or(Lifetime::Forever, |Period(bound)| Lifetime::For(bound))
                }),
            },
            origin: table.origin.and_then(|origin| Some(origin.0?.0)),
        }
    }
}
