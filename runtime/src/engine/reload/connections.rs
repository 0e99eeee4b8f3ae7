//! Opens each configured origin once, checks it, and keeps it across reloads.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::timeout;

use crate::engine::context::Context;
use crate::model::{CacheSpec, OriginSpec, StoreSpec};
use crate::origin::{Fault, Origin, Origins};
use crate::snapshot::{Archive, Stores};

const TIME_TO_CHECK: Duration = Duration::from_secs(3);

/// An origin, or what is wrong with its settings.
type Opened = Result<Arc<dyn Origin>, String>;

/// The origins and snapshot stores that caches are given.
pub struct Connections {
    origins: Origins,
    stores: Stores,
    context: Arc<Context>,
    has_redis: bool,
    /// By origin, and by all that it knows of its cache.
    opened: Mutex<Vec<((OriginSpec, String), Opened)>>,
}

impl Connections {
    pub fn new(origins: Origins, stores: Stores, context: Arc<Context>, has_redis: bool) -> Self {
        Self { origins, stores, context, has_redis, opened: Mutex::default() }
    }

    pub fn has_redis(&self) -> bool {
        self.has_redis
    }

    pub fn archive(&self, store: &StoreSpec, cache: &CacheSpec) -> Result<Archive, String> {
        let scope = if cache.global {
            "global".to_owned()
        } else {
            format!("service.{}", self.context.config.service)
        };
        Ok(Archive::new(self.stores.open(store)?, &scope, &cache.name, cache.layout().to_string()))
    }

    /// Fails for a setting that is wrong, but not for an origin that is down.
    pub fn open(&self, spec: &OriginSpec, cache: &Arc<CacheSpec>) -> Opened {
        let identity = (
            spec.clone(),
            format!("{} {} {:?} {:?}", cache.name, cache.layout(), cache.indexes, cache.headers),
        );
        let mut opened = self.opened.lock();
        if let Some((_, origin)) = opened.iter().find(|(known, _)| *known == identity) {
            return origin.clone();
        }
        let origin =
            self.origins.open(spec, cache).and_then(|origin| self.check(origin, &cache.name));
        opened.push((identity, origin.clone()));
        origin
    }

    fn check(&self, origin: Arc<dyn Origin>, cache: &str) -> Opened {
        let checked = origin.clone();
        let silent = |_| Fault::Failed.because("it does not answer");
        match self
            .context
            .wait_for(async move { timeout(TIME_TO_CHECK, checked.check()).await.map_err(silent)? })
        {
            Some(Err(error)) if matches!(error.fault, Fault::Misconfigured | Fault::Invalid) => {
                return Err(error.to_string());
            }
            Some(Err(error)) => {
                tracing::warn!(cache, "its origin is down, and is tried again as needed: {error}")
            }
            Some(Ok(())) | None => {}
        }
        Ok(origin)
    }

    /// An origin that was refused is checked again at the next reload.
    pub fn close_unused(&self) {
        self.opened.lock().retain(|(_, origin)| {
            origin.as_ref().is_ok_and(|origin| Arc::strong_count(origin) > 1)
        });
    }
}
