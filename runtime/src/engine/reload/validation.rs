//! Checks that a cache's policy, settings and origin fit together.

use std::sync::Arc;

use super::connections::Connections;
use super::spellings;
use crate::config::CachesConfig;
use crate::engine::cache::ValidatedCache;
use crate::model::{
    CacheSpec, Eviction, Lifetime, LoadGroup, OriginSpec, Settings, SingleFlight, ValueKind,
    WriteMode,
};
use crate::origin::Origin;
use crate::policy::Policy;

/// Resolves the settings, and opens the origin and the snapshot store.
pub fn validate(
    spec: &Arc<CacheSpec>,
    policy: &Arc<Policy>,
    config: &CachesConfig,
    connections: &Connections,
) -> Result<ValidatedCache, String> {
    if config.resp_default_cache.as_ref() == Some(&spec.name) {
        spellings::check_default(spec)?;
    }
    let own = config.of(&spec.name);
    let mut defaults = config.defaults.clone();
    if matches!(own.origin, Some(OriginSpec::Larder { .. })) {
        // Left unfollowed, a chain of caches would be stale at every change.
        defaults.follow.get_or_insert(true);
    }
    let mut settings =
        Settings::resolve(&own.settings, &spec.settings, &defaults, connections.has_redis());
    settings.enabled &= config.enabled;
    if settings.single_flight == SingleFlight::Redis && !connections.has_redis() {
        return Err(
            "`single_flight = \"redis\"` needs Redis; give `--redis`, or set it to \"local\""
                .to_owned(),
        );
    }
    // Caches of bytes get no sample origin, and so show a cache that holds only what is written to it.
    let sample = (config.demo && spec.value_kind != ValueKind::Bytes).then_some(OriginSpec::Demo);
    let origin = own.origin.or(sample).map(|origin| connections.open(&origin, spec)).transpose()?;

    // A setting from `[defaults]` is for the caches that it fits.
    let can = |ability: fn(&dyn Origin) -> bool| origin.as_deref().is_some_and(ability);
    if settings.write != WriteMode::None && !can(|origin| origin.writer().is_some()) {
        refuse_own(own.settings.write, "`write` needs an `http`, `larder` or `table` origin")?;
        settings.write = WriteMode::None;
    }
    if settings.write == WriteMode::Behind && !connections.has_redis() {
        return Err(
            "`write = \"behind\"` needs Redis; give `--redis`, or set it to \"through\"".to_owned()
        );
    }
    if settings.follow && !can(|origin| origin.feed().is_some()) {
        refuse_own(
            own.settings.follow,
            "`follow` needs a `table` or `larder` origin; a query's cache can depend on a followed one",
        )?;
        settings.follow = false;
    }
    // One that only `[defaults]` follows is not refused. It shows as a failing feed.
    if let Some(origin) =
        origin.as_ref().filter(|_| settings.follow && own.settings.follow.is_some())
    {
        connections.check_feed(origin)?;
    }
    if settings.max_staleness != Lifetime::Forever && !settings.follow {
        refuse_own(
            own.settings.max_staleness,
            "`max_staleness` needs `follow = true`; otherwise `expire_after_write` is the bound",
        )?;
        settings.max_staleness = Lifetime::Forever;
    }
    if settings.audit > 0.0 && (origin.is_none() || settings.write == WriteMode::Behind) {
        refuse_own(own.settings.audit, "`audit` needs an origin that is not written behind")?;
        settings.audit = 0.0;
    }
    if settings.max_loads_per_partition.is_some() && !spec.is_partitioned() {
        let own = own.settings.max_loads_per_partition.or(spec.settings.max_loads_per_partition);
        refuse_own(own, "`max_loads_per_partition` needs a key with a `partition` part")?;
        settings.max_loads_per_partition = None;
    }
    let group = [&own.settings, &spec.settings, &defaults]
        .into_iter()
        .find_map(|layer| layer.load_group.clone());
    if let Some(name) = group.flatten().filter(|_| config.trial.is_none()) {
        let unknown = || {
            format!(
                "there is no load group `{name}`; add `[load_groups.{name}]` with its `max_concurrent_loads`"
            )
        };
        let max_concurrent_loads = *config.load_groups.get(&name).ok_or_else(unknown)?;
        settings.load_group = Some(LoadGroup { name, max_concurrent_loads });
    }
    let unfit = match settings.eviction {
        Eviction::Preload
            if !spec.is_partitioned() || !can(|origin| origin.collection().is_some()) =>
        {
            Some(
                "`eviction = \"preload\"` needs a partitioned key, and a `table` or `larder` origin",
            )
        }
        Eviction::Lru | Eviction::Lfu | Eviction::Forget if settings.max_entries.is_none() => {
            Some("this `eviction` needs `max_entries`")
        }
        _ => None,
    };
    if let Some(why) = unfit {
        refuse_own(own.settings.eviction, why)?;
        settings.eviction = Eviction::Adaptive;
    }
    let archive = settings
        .snapshot
        .as_ref()
        .map(|snapshot| connections.archive(&snapshot.store, spec))
        .transpose()?;
    Ok(ValidatedCache { spec: spec.clone(), policy: policy.clone(), settings, origin, archive })
}

fn refuse_own<T>(setting: Option<T>, why: &str) -> Result<(), String> {
    setting.map_or(Ok(()), |_| Err(why.to_owned()))
}
