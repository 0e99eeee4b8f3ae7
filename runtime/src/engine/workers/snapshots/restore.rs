//! Restoring a snapshot. It only ever adds entries, behind the same fences as a load.

use std::sync::Arc;

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tokio::sync::{RwLock, watch};
use tokio::time::{sleep, timeout};

use super::status::{SnapshotStatus, TICK};
use crate::engine::commit::{Committer, Dependents, Step};
use crate::engine::context::blocking;
use crate::engine::rules::Rules;
use crate::engine::tiers::Tiers;
use crate::model::{BoxError, ClaimId, Entry, Key, Restore, Tags, Timestamp};
use crate::redis::{ClaimTerms, Claimed, Table};
use crate::snapshot::{Archive, Manifest, Saved};

const CLAIMS_AT_ONCE: usize = 256;

/// A restore that is under way.
#[derive(Default)]
struct Restoring {
    /// The snapshot that is being tried. An early miss reads it, and it is not given up meanwhile.
    snapshot: RwLock<Option<Arc<Manifest>>>,
    has_chosen: watch::Sender<bool>,
    /// What early misses have restored, which goes again if the snapshot turns out to be damaged.
    early: Mutex<Vec<Key>>,
}

/// Ends the restore, however that ends.
struct UnderWay<'a>(&'a Restorer, Arc<Restoring>);

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        *self.0.restoring.lock() = None;
        self.0.tiers.journal.end_restore();
        self.1.has_chosen.send_replace(true);
    }
}

/// Puts a snapshot's entries back in the tiers.
pub struct Restorer {
    rules: Arc<Rules>,
    tiers: Arc<Tiers>,
    committer: Arc<Committer>,
    archive: Archive,
    status: Arc<SnapshotStatus>,
    restoring: Mutex<Option<Arc<Restoring>>>,
}

impl Restorer {
    pub fn new(
        tiers: Arc<Tiers>,
        committer: Arc<Committer>,
        archive: Archive,
        status: Arc<SnapshotStatus>,
    ) -> Self {
        Self {
            rules: tiers.rules.clone(),
            tiers,
            committer,
            archive,
            status,
            restoring: Mutex::default(),
        }
    }

    pub fn is_restoring(&self) -> bool {
        self.restoring.lock().is_some()
    }

    /// Returns how many entries were restored. The caller holds the `SnapshotLock`.
    pub async fn restore(self: &Arc<Self>) -> Result<u64, BoxError> {
        let archive = &self.archive;
        self.tiers.journal.begin_restore();
        let under_way = UnderWay(self, self.restoring.lock().insert(Arc::default()).clone());
        let names = archive.names().await?;
        if self.tiers.table.is_some() && !names.is_empty() {
            // Other nodes' earlier changes reach the store meanwhile.
            sleep(TICK * 2).await;
        }
        self.status.record_changes(&self.tiers, archive).await?;
        for name in names
            .iter()
            .take(self.rules.settings.snapshot.as_ref().map_or(1, |spec| spec.retention.count()))
        {
            match self.verify_snapshot(archive, name, &under_way.1).await {
                Ok(manifest) => {
                    let mut restored = 0;
                    for index in 0..manifest.chunk_count() {
                        let entries = archive
                            .chunk(&manifest, index, self.rules.limits().max_value_size)
                            .await?;
                        restored += self.put_back(entries, manifest.began()).await?;
                    }
                    tracing::info!(
                        cache = self.rules.spec.name,
                        "restored {restored} entries from snapshot {name}"
                    );
                    return Ok(restored);
                }
                Err(why) => {
                    self.status.note_failure(
                        &self.rules,
                        &format!("snapshot {name} is not restored"),
                        &why,
                    );
                    *under_way.1.snapshot.write().await = None;
                    let early = std::mem::take(&mut *under_way.1.early.lock());
                    _ = self
                        .committer
                        .commit(
                            early
                                .into_iter()
                                .map(|key| Step::drop_entry(&self.tiers, key))
                                .collect(),
                            Dependents::Clear,
                        )
                        .await;
                }
            }
        }
        if !names.is_empty() {
            tracing::warn!(
                cache = self.rules.spec.name,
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
        self.tiers.journal.add_recorded(changes);
        *restoring.snapshot.write().await = Some(manifest.clone());
        restoring.has_chosen.send_replace(true);
        for index in 0..manifest.chunk_count() {
            archive.checked_chunk(&manifest, index).await?;
        }
        Ok(manifest)
    }

    /// For a miss while the cache is being restored on demand. Returns whether it is worth looking again.
    pub async fn restore_early(self: &Arc<Self>, key: &Key) -> bool {
        let is_on_demand = self
            .rules
            .settings
            .snapshot
            .as_ref()
            .is_some_and(|spec| spec.restore == Restore::OnDemand);
        let restoring = is_on_demand.then(|| self.restoring.lock().clone()).flatten();
        let (archive, Some(restoring)) = (&self.archive, restoring) else { return false };
        let fetching = async {
            restoring.has_chosen.subscribe().wait_for(|&has_chosen| has_chosen).await.map(drop)?;
            let snapshot = restoring.snapshot.read().await;
            let Some(manifest) = snapshot.as_ref() else { return Ok(()) };
            for index in manifest.chunks_with(key) {
                let mut entries =
                    archive.chunk(manifest, index, self.rules.limits().max_value_size).await?;
                entries.retain(|saved| saved.key == *key);
                restoring.early.lock().extend(entries.iter().map(|saved| saved.key.clone()));
                self.put_back(entries, manifest.began()).await?;
            }
            Ok::<_, BoxError>(())
        };
        matches!(timeout(self.rules.settings.load_timeout, fetching).await, Ok(Ok(())))
    }

    /// Returns how many were stored.
    async fn put_back(
        self: &Arc<Self>,
        mut entries: Vec<Saved>,
        began: Timestamp,
    ) -> Result<u64, BoxError> {
        let skew = self.rules.skew();
        entries
            .iter_mut()
            .for_each(|saved| saved.entry.life = saved.entry.shifted(|time| skew.inward(time)));
        let (restorer, now) = (self.clone(), self.rules.now());
        let examining = blocking(move || {
            let live =
                entries.into_iter().filter(|saved| restorer.rules.is_live(&saved.entry, now));
            let examined = live.filter_map(|Saved { key, entry, bytes }| {
                Some((restorer.rules.examine(&key, entry, bytes)?, key))
            });
            match restorer.tiers.table {
                Some(_) => (examined.collect(), 0),
                None => (
                    Vec::new(),
                    examined
                        .filter_map(|(entry, key)| restorer.put_in_memory(&key, entry, began))
                        .count(),
                ),
            }
        });
        let (for_redis, mut restored): (Vec<_>, _) = examining.await;
        if let Some(table) = &self.tiers.table {
            for entries in for_redis.chunks(CLAIMS_AT_ONCE) {
                restored += self.put_in_redis(table, entries, began).await?;
            }
        }
        Ok(restored as u64)
    }

    /// A change is noted before it is made, so it is either seen here or voids the guard.
    fn put_in_memory(&self, key: &Key, entry: Entry, began: Timestamp) -> Option<()> {
        let (guard, tags) = (self.tiers.memory.guard(key), Tags::Known(entry.tags.to_vec()));
        if !self.tiers.journal.allows(&self.rules.spec, key, &entry, began) {
            return None;
        }
        guard.add(entry, &tags).ok()
    }

    /// A change from before a claim is in the log by then, and one from after it deletes the claim.
    async fn put_in_redis(
        &self,
        table: &Table,
        entries: &[(Entry, Key)],
        began: Timestamp,
    ) -> Result<usize, BoxError> {
        let terms = ClaimTerms { is_exclusive: true, takes_entry: true, seen: None };
        let claim = ClaimId::random();
        let claims =
            try_join_all(entries.iter().map(|(_, key)| table.claims.claim(key, claim, terms)))
                .await?;
        table.redis.log.catch_up_fully().await?;
        let mut fills = Vec::new();
        for ((entry, key), claimed) in entries.iter().zip(claims) {
            let is_outdated = !self.tiers.journal.allows(&self.rules.spec, key, entry, began);
            fills.push(async move {
                match claimed {
                    Claimed::Granted if is_outdated => {
                        table.claims.release(key, claim, false).await.map(|_| None)
                    }
                    Claimed::Granted => {
                        table
                            .claims
                            .fill(key, claim, self.tiers.offer(entry), &entry.tags, None, false)
                            .await
                    }
                    _ => Ok(None),
                }
            });
        }
        Ok(try_join_all(fills).await?.into_iter().filter(|&filled| filled == Some(Ok(()))).count())
    }
}
