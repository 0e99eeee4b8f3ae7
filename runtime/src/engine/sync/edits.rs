//! Brings other programs' edits in Redis to memory.
//!
//! Redis says which of its keys were touched. That names an exact value, which is compared at once, or
//! a whole partition, which is compared at a measured pace.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use foldhash::{HashMap, HashSet};
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::sleep;

use crate::engine::catalog::Catalog;
use crate::engine::context::blocking;
use crate::engine::tiers::Tiers;
use crate::model::Key;
use crate::redis::Redis;

/// Partitions are compared at about 2,000 entries a second.
const ENTRIES_PER_CHECK: usize = 100;
const PAUSE_BETWEEN_CHECKS: Duration = Duration::from_millis(50);

/// What may have been edited, and has yet to be compared.
pub struct Edits {
    catalog: Arc<ArcSwap<Catalog>>,
    values: Mutex<Suspects>,
    /// By the keys of their lists.
    partitions: Mutex<Suspects>,
    wake: Notify,
}

/// For each table, some keys, and when the first of them was named.
type Suspects = HashMap<String, (Instant, HashSet<Key>)>;

impl Edits {
    pub fn new(catalog: Arc<ArcSwap<Catalog>>) -> Self {
        Self {
            catalog,
            values: Mutex::default(),
            partitions: Mutex::default(),
            wake: Notify::new(),
        }
    }

    pub fn note(&self, table: &str, key: &Key) {
        let catalog = self.catalog.load();
        let Some(cache) = catalog.of_table(table) else { return };
        let (memory, add) = (&cache.tiers.memory, |suspects: &Mutex<Suspects>, key| {
            suspects
                .lock()
                .entry(table.to_owned())
                .or_insert_with(|| (Instant::now(), HashSet::default()))
                .1
                .insert(key);
        });
        if cache.spec.is_partitioned() {
            return add(&self.partitions, key.list_key(&cache.spec));
        }
        // A read that is under way may have the value from before the edit.
        memory.remove_unless(key, |_| true);
        if memory.inspect(key, |_| ()).is_some() {
            add(&self.values, key.clone());
            self.wake.notify_one();
        }
    }

    /// Never ends.
    pub async fn keep_checking(self: Arc<Self>, redis: Arc<Redis>) {
        tokio::join!(self.keep_checking_values(), self.keep_checking_partitions(&redis));
    }

    async fn keep_checking_values(&self) {
        loop {
            self.wake.notified().await;
            let suspects = std::mem::take(&mut *self.values.lock());
            for (table, (since, keys)) in suspects {
                let Some(cache) = self.catalog.load().of_table(&table).cloned() else { continue };
                let dropped = cache.tiers.verify(&Vec::from_iter(keys), since).await;
                join_all(dropped.iter().map(|key| fetch_again(&cache.tiers, key))).await;
            }
        }
    }

    /// If tracking has lapsed, it compares every entry.
    async fn keep_checking_partitions(&self, redis: &Redis) {
        let mut last = Instant::now();
        loop {
            sleep(redis.spec.check_interval).await;
            let (has_lapsed, since) =
                (redis.tracking.take_lapse(), std::mem::replace(&mut last, Instant::now()));
            let mut suspects = std::mem::take(&mut *self.partitions.lock());
            let caches = Vec::from_iter(self.catalog.load().caches().cloned());
            for cache in caches {
                let lists =
                    cache.tiers.table.as_ref().and_then(|table| suspects.remove(&*table.name));
                if lists.is_none() && !has_lapsed {
                    continue;
                }
                let (memory, spec) = (cache.tiers.memory.clone(), cache.spec.clone());
                let is_suspect = move |key: &Key| {
                    has_lapsed
                        || lists
                            .as_ref()
                            .is_some_and(|(_, lists)| lists.contains(&key.list_key(&spec)))
                };
                let keys: Vec<_> =
                    blocking(move || memory.keys(|_| true).filter(is_suspect).collect()).await;
                for keys in keys.chunks(ENTRIES_PER_CHECK) {
                    cache.tiers.verify(keys, since).await;
                    sleep(PAUSE_BETWEEN_CHECKS).await;
                }
            }
        }
    }
}

/// Both the log and tracking tell of one write, and the later word voids a fetch that the earlier began.
pub async fn fetch_again(tiers: &Tiers, key: &Key) {
    if tiers.look_up(key).await.is_some() && tiers.memory.peek(key).is_none() {
        tiers.look_up(key).await;
    }
}
