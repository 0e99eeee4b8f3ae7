//! Opens each configured origin once, checks it, and keeps it across reloads.

use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::OptionFuture;
use parking_lot::Mutex;
use tokio::time::timeout;

use crate::engine::context::Context;
use crate::model::{CacheSpec, OriginSpec, StoreSpec};
use crate::origin::{ChangeFeed, Fault, Origin, OriginError, Origins};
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
    checks: bool,
    /// By origin, and by all that it knows of its cache.
    opened: Mutex<Vec<((OriginSpec, String), Opened)>>,
    /// Those whose feeds have been checked.
    followable: Mutex<Vec<Weak<dyn Origin>>>,
}

impl Connections {
    pub fn new(
        origins: Origins,
        stores: Stores,
        context: Arc<Context>,
        has_redis: bool,
        checks: bool,
    ) -> Self {
        Self {
            origins,
            stores,
            context,
            has_redis,
            checks,
            opened: Mutex::default(),
            followable: Mutex::default(),
        }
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

    /// Fails if the origin's changes could never be followed.
    pub fn check_feed(&self, origin: &Arc<dyn Origin>) -> Result<(), String> {
        let mut followable = self.followable.lock();
        followable.retain(|known| known.strong_count() > 0);
        if !followable.iter().any(|known| known.ptr_eq(&Arc::downgrade(origin))) {
            let checked = origin.clone();
            self.ask(async move {
                OptionFuture::from(checked.feed().map(ChangeFeed::check)).await.unwrap_or(Ok(()))
            })?;
            followable.push(Arc::downgrade(origin));
        }
        Ok(())
    }

    fn check(&self, origin: Arc<dyn Origin>, cache: &str) -> Opened {
        let checked = origin.clone();
        if let Some(error) = self.ask(async move { checked.check().await })? {
            tracing::warn!(cache, "its origin is down, and is tried again as needed: {error}");
        }
        Ok(origin)
    }

    /// Fails for a setting that is wrong. Returns any other error.
    fn ask(
        &self,
        check: impl Future<Output = Result<(), OriginError>> + Send + 'static,
    ) -> Result<Option<OriginError>, String> {
        let silent = |_| Fault::Failed.because("it does not answer");
        let checking = async move { timeout(TIME_TO_CHECK, check).await.map_err(silent)? };
        match self.checks.then(|| self.context.wait_for(checking)?.err()).flatten() {
            Some(error) if matches!(error.fault, Fault::Misconfigured | Fault::Invalid) => {
                Err(error.to_string())
            }
            error => Ok(error),
        }
    }

    /// An origin that was refused is checked again at the next reload.
    pub fn close_unused(&self) {
        self.opened.lock().retain(|(_, origin)| {
            origin.as_ref().is_ok_and(|origin| Arc::strong_count(origin) > 1)
        });
    }
}
