//! `eviction = "preload"`: loading a whole table or partition.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::engine::load::{Load, Loadable, Loader, PendingLoad, Prepared};
use crate::engine::rules::{Priority, Scan};
use crate::engine::tiers::Tiers;
use crate::model::{Error, Eviction, Key, NotStored, Role, SingleFlight, Source};

pub const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
const PAUSE_IF_TOO_LARGE: Duration = Duration::from_secs(60);

/// Loads the lists of a preloaded cache, on this node alone.
pub struct Preloader {
    tiers: Arc<Tiers>,
    loader: Loader,
    /// No preload begins before this.
    next: Mutex<Instant>,
}

impl Preloader {
    pub fn new(loader: Loader) -> Self {
        Self { tiers: loader.ends.tiers.clone(), loader, next: Mutex::new(Instant::now()) }
    }

    /// None unless the cache is preloaded at start. Else whether it is whole now.
    pub fn is_preloaded(&self) -> Option<bool> {
        Some(self.has(&self.only_list()?))
    }

    /// The list of a cache that is preloaded at start.
    pub fn only_list(&self) -> Option<Key> {
        let spec = &self.tiers.rules.spec;
        (self.is_wanted() && spec.count(Role::Partition) == 0)
            .then(|| Key::encode(&[]).list_key(spec))
    }

    /// A cache of many partitions preloads each at its first miss.
    pub fn note_miss(self: &Arc<Self>, key: &Key) {
        let rules = &self.tiers.rules;
        if self.is_wanted()
            && self.only_list().is_none()
            && !key.is_list()
            && !self.has(key)
            && let Some(pending) = self.begin(&key.list_key(&rules.spec))
        {
            let preloader = self.clone();
            rules.context.spawn(async move { preloader.preload(pending).await });
        }
    }

    /// None during a pause, or while the list is being loaded.
    pub fn begin(&self, list: &Key) -> Option<PendingLoad<Scan>> {
        let rules = &self.tiers.rules;
        let load = Load::after_miss(Scan::list(list, rules.context.config.max_memory), rules);
        let load = Load { single_flight: SingleFlight::Local, ..load };
        (*self.next.lock() <= Instant::now()).then(|| self.loader.lead_behind(&load))?
    }

    pub async fn preload(&self, pending: PendingLoad<Scan>) {
        let (cache, list, began) =
            (&self.tiers.rules.spec.name, pending.key().clone(), Instant::now());
        let loading = async {
            match pending.prepare(Priority::Background).await? {
                Prepared::Ready(permit) => <Scan as Loadable>::ask_origin(permit).await,
                Prepared::Needless(answer) => Ok(answer),
            }
        };
        let pause = match loading.await.map(|answer| (answer.source, answer.value.len())) {
            Ok((Source::Loaded { stored: Err(NotStored::TooLarge), .. }, _))
            | Err(Error::BatchTooLarge { .. }) => {
                tracing::warn!(
                    cache,
                    "it is too large to preload; raise `memory.max_size` or its `max_entries`"
                );
                PAUSE_IF_TOO_LARGE
            }
            // It was cleared, evicted or expired at once, and may be again.
            Ok(_) if !self.has(&list) => began.elapsed().max(PAUSE_AFTER_FAILURE),
            Ok((_, rows)) => {
                tracing::debug!(cache, "preloaded {rows} rows in {:.2?}", began.elapsed());
                Duration::ZERO
            }
            Err(_) => PAUSE_AFTER_FAILURE,
        };
        *self.next.lock() = Instant::now() + pause;
    }

    fn is_wanted(&self) -> bool {
        let settings = &self.tiers.rules.settings;
        settings.eviction == Eviction::Preload && settings.enabled
    }

    fn has(&self, key: &Key) -> bool {
        self.tiers.preloaded(key, self.tiers.rules.now()).is_some()
    }
}
