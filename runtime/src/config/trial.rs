//! The settings for trying a policy out: memory alone, with no server touched.

use std::num::NonZeroUsize;

use toml::de::{DeTable, DeValue};

use super::{CacheConfig, CachesConfig};
use crate::model::{Eviction, Overrides, SingleFlight, WriteMode};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Trial {
    /// Beats every other layer.
    pub max_entries: Option<NonZeroUsize>,
}

/// Before they are read, so that a trial needs none of their secrets from the environment.
pub fn leave_out_servers(file: &mut DeTable) {
    for name in ["listen", "resp_listen", "redis", "security"] {
        file.remove(name);
    }
    let Some(DeValue::Table(caches)) = file.get_mut("caches").map(|caches| caches.get_mut()) else {
        return;
    };
    for (_, cache) in caches.iter_mut() {
        if let DeValue::Table(cache) = cache.get_mut() {
            cache.remove("origin");
        }
    }
}

impl CachesConfig {
    /// What `[caches.NAME]` says, or as much of it as a trial can follow.
    pub fn of(&self, cache: &str) -> CacheConfig {
        let own = self.by_name.get(cache).cloned().unwrap_or_default();
        let Some(Trial { max_entries }) = self.trial else { return own };
        let settings = Overrides {
            max_entries: max_entries.map(Some).or(own.settings.max_entries),
            eviction: own.settings.eviction.filter(|&eviction| eviction != Eviction::Preload),
            single_flight: Some(SingleFlight::Local),
            write: Some(WriteMode::None),
            follow: Some(false),
            max_staleness: None,
            snapshot: Some(None),
            audit: Some(0.0),
            ..own.settings
        };
        CacheConfig { origin: None, settings }
    }
}
