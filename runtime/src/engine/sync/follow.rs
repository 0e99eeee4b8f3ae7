//! Keeps memory current with what other nodes and programs do in Redis.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;

use crate::engine::cache::Cache;
use crate::engine::node::{Node, blocking};
use crate::model::{Change, EntryId, Key, Selection, StartError};
use crate::redis::{Happening, Listener, Logged, Redis};

/// The periodic check reads about 2,000 entries a second.
const ENTRIES_PER_CHECK: usize = 100;
const PAUSE_BETWEEN_CHECKS: Duration = Duration::from_millis(50);

struct Follower {
    node: Arc<Node>,
}

/// Returns after the first attempt to connect. Only a refused login is fatal.
pub async fn start_following(node: &Arc<Node>) -> Result<(), StartError> {
    let Some(redis) = &node.redis else { return Ok(()) };
    let follower = Arc::new(Follower { node: node.clone() });
    node.spawn(redis.clone().follow(follower.clone()));
    node.spawn(redis.clone().keep_tidying());
    let owner = node.clone();
    node.spawn(redis.clone().keep_registered(move || owner.catalog.load().tables()));
    node.spawn(follower.keep_checking(redis.clone()));
    match redis.status().await {
        Err(why) if why.is_refusal => Err(StartError::new(why)),
        _ => Ok(()),
    }
}

impl Listener for Follower {
    fn logged(&self, Logged { subject, happening, is_own, .. }: &Logged) {
        if matches!(happening, Happening::Restored) {
            return self.node.replay.note_loss();
        }
        let catalog = self.node.catalog.load();
        if let Happening::Changed {
            selection: selection @ Selection::Region(region), change, ..
        } = happening
            && region.is_tag()
        {
            let is_reached = |cache: &&Arc<Cache>| {
                cache.table.iter().any(|table| Redis::tag_reaches(subject, &table.name))
            };
            for cache in catalog.tagged().filter(is_reached).filter(|_| !is_own) {
                cache.note_for_restore(selection);
                cache.state.memory.invalidate(selection, change.strength());
            }
            return;
        }
        let Some(cache) = catalog.of_table(subject) else { return };
        if let Happening::Changed { selection, .. } = happening {
            cache.note_for_restore(selection);
        }
        match happening {
            _ if *is_own => {}
            Happening::Changed { selection: Selection::Entry(key), change: Change::Write, id } => {
                cache.replace(key, *id)
            }
            Happening::Changed { selection, change, .. } => {
                cache.state.memory.invalidate(selection, change.strength())
            }
            Happening::Filled { key, claim, id } => {
                cache.replace(key, *id);
                self.node.leases.take(*claim);
            }
            Happening::Released { claim, .. } => _ = self.node.leases.take(*claim),
            Happening::Renewed { claim } => _ = self.node.leases.extend(*claim),
            Happening::Restored | Happening::Lost => {}
        }
        match happening {
            Happening::Changed { selection: Selection::Entry(key), .. }
            | Happening::Filled { key, .. }
            | Happening::Released { key, .. } => cache.state.flights.bring_news(Some(key)),
            Happening::Changed { .. } => cache.state.flights.bring_news(None),
            Happening::Renewed { .. } | Happening::Restored | Happening::Lost => {}
        }
    }

    fn lost(&self) {
        self.node.replay.note_loss();
        self.node.catalog.load().caches().for_each(|cache| cache.clear_memory());
    }

    fn edited(&self, table: &str, key: &Key) {
        let Some(cache) = self.node.catalog.load().of_table(table).cloned() else { return };
        // A read that is under way may have the value from before the edit.
        cache.state.memory.remove_unless(key, |_| true);
        if cache.state.memory.peek(key).is_some() {
            let key = key.clone();
            self.node.spawn(async move {
                if cache.verify(&key).await {
                    cache.fetch_again(&key).await;
                }
            });
        }
    }
}

impl Cache {
    /// Another node has stored the entry `id`. It is fetched only if an older one was held.
    fn replace(self: &Arc<Self>, key: &Key, id: Option<EntryId>) {
        if !key.is_list()
            && self.state.memory.remove_unless(key, |cached| Some(cached.id) == id)
            && id.is_some()
        {
            let (cache, key) = (self.clone(), key.clone());
            self.node.spawn(async move { cache.fetch_again(&key).await });
        }
    }

    /// Both the log and tracking tell of one write, and the later word voids a fetch that the earlier began.
    async fn fetch_again(self: &Arc<Self>, key: &Key) {
        if self.look_up(key).await.is_some() && self.state.memory.peek(key).is_none() {
            self.look_up(key).await;
        }
    }
}

impl Follower {
    /// Redis reports edits to exact values, but not which field of a hash or member of a set changed.
    async fn keep_checking(self: Arc<Self>, redis: Arc<Redis>) {
        loop {
            sleep(redis.spec.check_interval).await;
            let checks_exact = redis.take_tracking_lapse();
            let caches: Vec<_> = self.node.catalog.load().caches().cloned().collect();
            for cache in caches.into_iter().filter(|cache| {
                cache.usage().0 > 0 && (checks_exact || cache.spec.is_partitioned())
            }) {
                let memory = cache.state.memory.clone();
                let keys: Vec<_> =
                    blocking(move || memory.entries().map(|(key, _)| key).collect()).await;
                for keys in keys.chunks(ENTRIES_PER_CHECK) {
                    join_all(keys.iter().map(|key| cache.verify(key))).await;
                    sleep(PAUSE_BETWEEN_CHECKS).await;
                }
            }
        }
    }
}
