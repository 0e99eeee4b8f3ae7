//! What the log says of a reload.

use std::sync::Arc;

use crate::config::CachesConfig;
use crate::engine::catalog::{Catalog, Problem};
use crate::model::OriginSpec;
use crate::model::text::listed;

pub fn changes(old: &Catalog, new: &Catalog) {
    for policy in &new.policies {
        if !old.policies.iter().any(|known| Arc::ptr_eq(known, policy)) {
            let caches = listed(policy.caches.iter().map(|cache| &cache.name));
            tracing::info!("{} is serving {caches}", policy.name());
        }
    }
    for policy in &old.policies {
        if !new.policies.iter().any(|kept| kept.name() == policy.name()) {
            tracing::info!("{} is gone", policy.name());
        }
    }
    for Problem { file, error } in
        new.problems.iter().filter(|problem| !old.problems.contains(problem))
    {
        tracing::error!("{file} is not in force: {error}");
    }
}

/// `tables` are the names in `[settings]`.
pub fn unused_settings<'a>(tables: impl Iterator<Item = &'a String>, modules: &[&str]) {
    for module in tables.filter(|table| !modules.contains(&table.as_str())) {
        tracing::warn!("`[settings.{module}]` has no effect yet: there is no {module}.wasm");
    }
}

pub fn slips_in_caches(config: &CachesConfig, catalog: &Catalog) {
    if let Some(Err(unknown)) = config.resp_default_cache.as_ref().map(|name| catalog.get(name)) {
        tracing::warn!("`resp_default_cache` has no effect yet: {unknown}");
    }
    for (name, own) in &config.by_name {
        match (catalog.get(name), &own.origin) {
            (Err(unknown), _) => tracing::warn!("`[caches.{name}]` has no effect yet: {unknown}"),
            (Ok(cache), Some(OriginSpec::Http(server))) => {
                let parts = Vec::from_iter(cache.spec.parts.iter().map(|part| part.name.as_str()));
                if let Some(slip) = server.url.slip(&parts) {
                    tracing::warn!("`caches.{name}.origin` {slip}");
                }
            }
            (Ok(_), _) => {}
        }
    }
}
