//! Restoring a snapshot. It only ever adds entries, behind the same fences as a load.

use std::sync::Arc;

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tokio::sync::{RwLock, watch};
use tokio::time::{sleep, timeout};

use super::TICK;
use crate::engine::cache::Cache;
use crate::engine::commit::Step;
use crate::engine::node::blocking;
use crate::model::{BoxError, ClaimId, Entry, Error, Key, Restore, Selection, Tags, Timestamp};
use crate::redis::{ClaimTerms, Claimed, Table};
use crate::snapshot::{Archive, Manifest, Outdated, Saved};

const CLAIMS_AT_ONCE: usize = 256;

/// A restore that is under way.
#[derive(Default)]
pub struct Restoring {
    /// The changes in the store, and every one that this node has heard of since the restore began.
    outdated: Mutex<Outdated>,
    /// The snapshot that is being tried. An early miss reads it, and it is not given up meanwhile.
    snapshot: RwLock<Option<Arc<Manifest>>>,
    has_chosen: watch::Sender<bool>,
    /// What early misses have restored, which goes again if the snapshot turns out to be damaged.
    early: Mutex<Vec<Key>>,
}

/// Ends the restore, however that ends.
struct UnderWay<'a>(&'a Cache, Arc<Restoring>);

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        *self.0.state.snapshots.restoring.lock() = None;
        self.1.has_chosen.send_replace(true);
    }
}

impl Cache {
    /// For a change that any node makes.
    pub fn note_for_restore(&self, selection: &Selection) {
        if let Some(restoring) =
            self.archive.as_ref().and_then(|_| self.state.snapshots.restoring.lock().clone())
        {
            restoring.outdated.lock().note(selection.clone(), Timestamp::NEVER, None);
        }
    }

    /// None if it is another node's turn. A cache that is warm is restored only if that `is_asked` for.
    pub async fn restore_in_turn(
        self: &Arc<Self>,
        archive: &Archive,
        is_asked: bool,
    ) -> Result<Option<u64>, Error> {
        let restoring = |warm_since: Option<Timestamp>| async move {
            match warm_since {
                _ if !self.settings.enabled => Ok(None),
                Some(_) if !is_asked => Ok(None),
                _ => self.restore(archive).await.map(Some),
            }
        };
        self.in_turn(restoring)
            .await
            .map_err(|why| self.snapshot_failed("its snapshots cannot be read", &why))
    }

    async fn restore(self: &Arc<Self>, archive: &Archive) -> Result<u64, BoxError> {
        let under_way =
            UnderWay(self, self.state.snapshots.restoring.lock().insert(Arc::default()).clone());
        let names = archive.names().await?;
        if self.table.is_some() && !names.is_empty() {
            // Other nodes' earlier changes reach the store meanwhile.
            sleep(TICK * 2).await;
        }
        self.record_changes(archive).await?;
        for name in names
            .iter()
            .take(self.settings.snapshot.as_ref().map_or(1, |spec| spec.retention.count()))
        {
            match self.verify_snapshot(archive, name, &under_way.1).await {
                Ok(manifest) => {
                    let mut restored = 0;
                    for index in 0..manifest.chunk_count() {
                        let entries =
                            archive.chunk(&manifest, index, self.limits().max_value_size).await?;
                        restored += self.put_back(entries, &under_way.1, manifest.began()).await?;
                    }
                    tracing::info!(
                        cache = self.spec.name,
                        "restored {restored} entries from snapshot {name}"
                    );
                    return Ok(restored);
                }
                Err(why) => {
                    self.snapshot_failed(&format!("snapshot {name} is not restored"), &why);
                    *under_way.1.snapshot.write().await = None;
                    let early = std::mem::take(&mut *under_way.1.early.lock());
                    _ = self
                        .node
                        .commit(
                            early.into_iter().map(|key| Step::drop_entry(self, key)).collect(),
                            false,
                        )
                        .await;
                }
            }
        }
        if !names.is_empty() {
            tracing::warn!(
                cache = self.spec.name,
                "it starts cold, as no snapshot can be restored"
            );
        }
        Ok(0)
    }

    /// Every chunk is checked before any is restored, so that two snapshots are never mixed.
    async fn verify_snapshot(
        &self,
        archive: &Archive,
        name: &str,
        restoring: &Restoring,
    ) -> Result<Arc<Manifest>, BoxError> {
        let manifest = Arc::new(archive.manifest(name).await?);
        if !archive.fits(&manifest) {
            return Err("it is of another layout of the cache".into());
        }
        let changes = archive.changes_since(&manifest).await?;
        restoring.outdated.lock().add(changes);
        *restoring.snapshot.write().await = Some(manifest.clone());
        restoring.has_chosen.send_replace(true);
        for index in 0..manifest.chunk_count() {
            archive.checked_chunk(&manifest, index).await?;
        }
        Ok(manifest)
    }

    /// For a miss while the cache is being restored on demand. Returns whether it is worth looking again.
    pub async fn restore_early(self: &Arc<Self>, key: &Key) -> bool {
        let is_on_demand =
            self.settings.snapshot.as_ref().is_some_and(|spec| spec.restore == Restore::OnDemand);
        let restoring =
            is_on_demand.then(|| self.state.snapshots.restoring.lock().clone()).flatten();
        let (Some(archive), Some(restoring)) = (&self.archive, restoring) else { return false };
        let fetching = async {
            restoring.has_chosen.subscribe().wait_for(|&has_chosen| has_chosen).await.map(drop)?;
            let snapshot = restoring.snapshot.read().await;
            let Some(manifest) = snapshot.as_ref() else { return Ok(()) };
            for index in manifest.chunks_with(key) {
                let mut entries =
                    archive.chunk(manifest, index, self.limits().max_value_size).await?;
                entries.retain(|saved| saved.key == *key);
                restoring.early.lock().extend(entries.iter().map(|saved| saved.key.clone()));
                self.put_back(entries, &restoring, manifest.began()).await?;
            }
            Ok::<_, BoxError>(())
        };
        matches!(timeout(self.settings.load_timeout, fetching).await, Ok(Ok(())))
    }

    /// Returns how many were stored.
    async fn put_back(
        self: &Arc<Self>,
        entries: Vec<Saved>,
        restoring: &Arc<Restoring>,
        began: Timestamp,
    ) -> Result<u64, BoxError> {
        let (cache, now, shared) = (self.clone(), self.node.clock.now(), restoring.clone());
        let examining = blocking(move || {
            let live = entries.into_iter().filter(|saved| cache.is_live(&saved.entry, now));
            let examined = live.filter_map(|Saved { key, entry, bytes }| {
                Some((cache.examine(&key, entry, bytes)?, key))
            });
            match cache.table {
                Some(_) => (examined.collect(), 0),
                None => (
                    Vec::new(),
                    examined
                        .filter_map(|(entry, key)| cache.put_in_memory(&key, entry, &shared, began))
                        .count(),
                ),
            }
        });
        let (for_redis, mut restored): (Vec<_>, _) = examining.await;
        if let Some(table) = &self.table {
            for entries in for_redis.chunks(CLAIMS_AT_ONCE) {
                restored += self.put_in_redis(table, entries, restoring, began).await?;
            }
        }
        Ok(restored as u64)
    }

    /// A change is noted before it is made, so it is either seen here or voids the guard.
    fn put_in_memory(
        &self,
        key: &Key,
        entry: Entry,
        restoring: &Restoring,
        began: Timestamp,
    ) -> Option<()> {
        let (guard, tags) = (self.state.memory.guard(key), Tags::Known(entry.tags.to_vec()));
        if restoring.outdated.lock().covers(&self.spec, key, &entry, began) {
            return None;
        }
        guard.add(entry, &tags).ok()
    }

    /// A change from before a claim is in the log by then, and one from after it deletes the claim.
    async fn put_in_redis(
        &self,
        table: &Table,
        entries: &[(Entry, Key)],
        restoring: &Restoring,
        began: Timestamp,
    ) -> Result<usize, BoxError> {
        let terms = ClaimTerms { is_exclusive: true, takes_entry: true, seen: None };
        let claim = ClaimId::random();
        let claims =
            try_join_all(entries.iter().map(|(_, key)| table.claim(key, claim, terms))).await?;
        table.redis.catch_up_fully().await?;
        let mut fills = Vec::new();
        for ((entry, key), claimed) in entries.iter().zip(claims) {
            let is_outdated = restoring.outdated.lock().covers(&self.spec, key, entry, began);
            fills.push(async move {
                match claimed {
                    Claimed::Granted if is_outdated => {
                        table.release(key, claim, false).await.map(|_| None)
                    }
                    Claimed::Granted => {
                        table.fill(key, claim, self.offer(entry), &entry.tags, false).await
                    }
                    _ => Ok(None),
                }
            });
        }
        Ok(try_join_all(fills).await?.into_iter().filter(|&filled| filled == Some(Ok(()))).count())
    }
}
