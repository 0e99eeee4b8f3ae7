//! `eviction = "preload"`: the whole table is loaded, and kept whole.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::sleep;

use crate::engine::cache::Cache;
use crate::engine::context::blocking;
use crate::engine::load::{KeyLock, ListFillPermit};
use crate::engine::rules::Priority;
use crate::engine::tiers::Found;
use crate::memory::MemoryEntry;
use crate::model::{Directives, Error, Eviction, Forwarded, Key, NotStored, Role, Source};

const PAUSE_BETWEEN_LOOKS: Duration = Duration::from_millis(20);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
const PAUSE_IF_TOO_LARGE: Duration = Duration::from_secs(60);
/// Rows that keep going missing, as when memory is short, are loaded a tenth of the time at most.
const PAUSE_PER_REPAIR: u32 = 10;

impl Cache {
    /// None unless the cache is preloaded at start. Else whether it is whole now.
    pub fn is_preloaded(&self) -> Option<bool> {
        let list = self.only_list()?;
        Some(self.tiers.preloaded(&list, self.rules.now()).is_some())
    }

    fn only_list(&self) -> Option<Key> {
        let is_wanted =
            self.rules.settings.eviction == Eviction::Preload && self.rules.settings.enabled;
        (is_wanted && self.rules.spec.count(Role::Partition) == 0)
            .then(|| Key::encode(&[]).list_key(&self.rules.spec))
    }

    /// A cache of many partitions preloads each at its first miss.
    pub fn preload_behind(self: &Arc<Self>, key: &Key) {
        let is_wanted = self.rules.settings.eviction == Eviction::Preload
            && self.rules.settings.enabled
            && self.only_list().is_none();
        if is_wanted
            && self.tiers.preloaded(key, self.rules.now()).is_none()
            && *self.state.next_preload.lock() <= Instant::now()
        {
            let list = key.list_key(&self.rules.spec);
            if let Some(seat) = self.free_seat(&list) {
                self.context.spawn(self.clone().preload(list, seat));
            }
        }
    }

    /// Never ends, unless there is nothing to preload at start.
    pub async fn keep_whole(self: Arc<Self>) {
        let Some(list) = self.only_list() else { return };
        let mut repaired_at = 0;
        loop {
            let began = Instant::now();
            match self.tiers.preloaded(&list, self.rules.now()) {
                // With nothing new, the holes that are left are rows that cannot be stored.
                Some(_) if self.tiers.memory.last_disturbance() < repaired_at => {}
                Some(mark) => {
                    let stamp = self.tiers.memory.stamp();
                    match self.repair(mark).await {
                        Ok(()) => repaired_at = stamp,
                        Err(_) => sleep(PAUSE_AFTER_FAILURE).await,
                    }
                    sleep(began.elapsed() * PAUSE_PER_REPAIR).await;
                }
                None if *self.state.next_preload.lock() > began => {}
                None => {
                    if let Some(seat) = self.free_seat(&list) {
                        self.clone().preload(list.clone(), seat).await;
                        repaired_at = 0;
                    }
                }
            }
            sleep(PAUSE_BETWEEN_LOOKS).await;
        }
    }

    async fn preload(self: Arc<Self>, list: Key, seat: KeyLock) {
        let began = Instant::now();
        let loading = async {
            let permit = ListFillPermit::prepare(
                &self,
                &list,
                (Forwarded::Miss, false),
                Some(seat),
                Priority::Background,
            )
            .await?;
            Box::new(permit).ask_origin(self.context.config.max_memory).await
        };
        let pause = match loading.await.map(|listing| (listing.source, listing.rows.len())) {
            Ok((Source::Loaded { stored: Err(NotStored::TooLarge), .. }, _))
            | Err(Error::BatchTooLarge { .. }) => {
                tracing::warn!(
                    cache = self.rules.spec.name,
                    "it is too large to preload; raise `memory.max_size` or its `max_entries`"
                );
                PAUSE_IF_TOO_LARGE
            }
            // It was cleared, evicted or expired at once, and may be again.
            Ok(_) if self.tiers.preloaded(&list, self.rules.now()).is_none() => {
                began.elapsed().max(PAUSE_AFTER_FAILURE)
            }
            Ok((_, rows)) => {
                tracing::debug!(
                    cache = self.rules.spec.name,
                    "preloaded {rows} rows in {:.2?}",
                    began.elapsed()
                );
                Duration::ZERO
            }
            Err(_) => PAUSE_AFTER_FAILURE,
        };
        *self.state.next_preload.lock() = Instant::now() + pause;
    }

    /// Loads the rows that have changed or gone missing.
    async fn repair(self: &Arc<Self>, mark: Found) -> Result<(), Error> {
        let (cache, now) = (self.clone(), self.rules.now());
        let holes = blocking(move || {
            let is_current = |entry: &MemoryEntry| {
                cache.rules.is_live(entry, now)
                    && (!entry.has_value() || entry.aliases().version == cache.rules.index_version)
            };
            cache.tiers.memory.audit(&mark.cached, is_current)
        });
        for keys in holes.await.chunks(self.rules.limits().max_batch_keys) {
            self.read_many(keys, Directives::default())
                .await?
                .into_iter()
                .try_for_each(|answer| answer.map(drop))?;
        }
        Ok(())
    }
}
