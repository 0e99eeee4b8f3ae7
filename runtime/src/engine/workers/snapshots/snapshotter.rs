//! When snapshots are saved and restored.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::SetOnce;
use tokio::time::{Instant, sleep};

use super::lock::SnapshotLock;
use super::restore::Restorer;
use super::save::save;
use super::status::{SnapshotStatus, TICK};
use crate::engine::commit::Committer;
use crate::engine::rules::Rules;
use crate::engine::tiers::Tiers;
use crate::model::{Error, Timestamp};
use crate::snapshot::{Archive, Manifest};

const LONGEST_PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(30);

/// What a cache's snapshotter hands on at a reload that keeps the layout.
#[derive(Clone, Default)]
pub struct SnapshotState {
    lock: Arc<SnapshotLock>,
    pub status: Arc<SnapshotStatus>,
}

/// Saves and restores one cache, on its schedule or on request.
pub struct Snapshotter {
    rules: Arc<Rules>,
    tiers: Arc<Tiers>,
    archive: Archive,
    lock: Arc<SnapshotLock>,
    status: Arc<SnapshotStatus>,
    pub restorer: Arc<Restorer>,
}

impl Snapshotter {
    pub fn new(
        tiers: Arc<Tiers>,
        committer: Arc<Committer>,
        archive: Archive,
        SnapshotState { lock, status }: SnapshotState,
    ) -> Self {
        let restorer = Restorer::new(tiers.clone(), committer, archive.clone(), status.clone());
        Self {
            rules: tiers.rules.clone(),
            tiers,
            archive,
            lock,
            status,
            restorer: Arc::new(restorer),
        }
    }

    /// Never ends. `tried` is set after the first restore.
    pub async fn run(self: &Arc<Self>, tried: &SetOnce<()>) {
        let schedule = async {
            self.keep_schedule(tried).await;
            _ = tried.set(());
        };
        tokio::join!(self.keep_recording(), schedule);
    }

    async fn keep_recording(self: &Arc<Self>) {
        loop {
            sleep(TICK).await;
            // A task of its own: a reload must not stop it with changes in hand.
            let snapshotter = self.clone();
            _ = self.rules.context.finish(async move { snapshotter.record_changes().await }).await;
        }
    }

    async fn record_changes(&self) -> Result<(), Error> {
        self.status.record_changes(&self.tiers, &self.archive).await
    }

    async fn keep_schedule(self: &Arc<Self>, tried: &SetOnce<()>) {
        let Some(interval) = self
            .rules
            .settings
            .snapshot
            .as_ref()
            .map(|spec| spec.interval)
            .filter(|_| self.rules.settings.enabled)
        else {
            return;
        };
        let mut not_before = Instant::now();
        loop {
            let outcome = match self.lock.warm_since(&self.tiers).await {
                Ok(Some(since)) if self.rules.now() < since + interval => Ok(true),
                _ if Instant::now() < not_before => Ok(true),
                Ok(None) => self.restore_in_turn(false).await.map(|restored| restored.is_some()),
                Ok(Some(_)) => self.save_in_turn(Some(interval)).await.map(|_| true),
                Err(_) => Ok(true),
            };
            if outcome.is_err() {
                not_before = Instant::now() + interval.min(LONGEST_PAUSE_AFTER_FAILURE);
            }
            // While another node restores, a blocking start waits for it.
            if !matches!(outcome, Ok(false)) {
                _ = tried.set(());
            }
            sleep(TICK.min(interval)).await;
        }
    }

    /// Each snapshot's name, and its manifest or what is wrong with that. The newest is first.
    pub async fn list(&self) -> Result<Vec<(String, Result<Manifest, String>)>, Error> {
        let (archive, mut all) = (&self.archive, Vec::new());
        for name in archive
            .names()
            .await
            .map_err(|why| Error::Snapshot(format!("its snapshots cannot be listed: {why}")))?
        {
            all.push((name.clone(), archive.manifest(&name).await.map_err(|why| why.to_string())));
        }
        Ok(all)
    }

    pub async fn save_now(self: &Arc<Self>) -> Result<Manifest, Error> {
        let snapshotter = self.clone();
        self.rules
            .context
            .finish(async move { snapshotter.save_in_turn(None).await })
            .await??
            .ok_or_else(|| self.busy())
    }

    /// Returns how many entries were restored.
    pub async fn restore_now(self: &Arc<Self>) -> Result<u64, Error> {
        let snapshotter = self.clone();
        self.rules
            .context
            .finish(async move { snapshotter.restore_in_turn(true).await })
            .await??
            .ok_or_else(|| self.busy())
    }

    /// None if it is another node's turn, the cache is still cold, or it was saved within `unless_within`.
    async fn save_in_turn(
        self: &Arc<Self>,
        unless_within: Option<Duration>,
    ) -> Result<Option<Manifest>, Error> {
        let saving = |warm_since: Option<Timestamp>| async move {
            let is_due = warm_since.is_some_and(|since| {
                self.rules.now() >= since + unless_within.unwrap_or_default()
                    || unless_within.is_none()
            });
            if !is_due || !self.rules.settings.enabled {
                return Ok(None);
            }
            let saved = save(&self.tiers, &self.archive).await;
            // Also after a failure, whose chunks may be what fills the disk.
            let tidied = self
                .archive
                .keep_only(
                    self.rules.settings.snapshot.as_ref().map_or(1, |spec| spec.retention.count()),
                )
                .await;
            saved.and_then(|manifest| tidied.map(|()| Some(manifest)))
        };
        let saved = self.lock.in_turn(&self.tiers, saving).await.map_err(|why| {
            self.status.note_failure(&self.rules, "a snapshot could not be saved", &why)
        })?;
        Ok(saved.inspect(|manifest| {
            self.status.note_saved();
            tracing::info!(
                cache = self.rules.spec.name,
                "saved {} entries as snapshot {}",
                manifest.entries,
                manifest.name
            );
        }))
    }

    /// None if it is another node's turn. A cache that is warm is restored only if that `is_asked` for.
    async fn restore_in_turn(self: &Arc<Self>, is_asked: bool) -> Result<Option<u64>, Error> {
        let restoring = |warm_since: Option<Timestamp>| async move {
            match warm_since {
                _ if !self.rules.settings.enabled => Ok(None),
                Some(_) if !is_asked => Ok(None),
                _ => self.restorer.restore().await.map(Some),
            }
        };
        self.lock.in_turn(&self.tiers, restoring).await.map_err(|why| {
            self.status.note_failure(&self.rules, "its snapshots cannot be read", &why)
        })
    }

    fn busy(&self) -> Error {
        Error::Conflict(format!(
            "`{}` is disabled, has yet to be restored, or is being saved by another node; try again shortly",
            self.rules.spec.name
        ))
    }

    /// At a clean stop, or when a reload ends the cache's entries. Failures are logged.
    pub async fn close(self: &Arc<Self>, saves: bool) {
        _ = self.record_changes().await;
        if saves && !self.restorer.is_restoring() {
            _ = self.save_in_turn(None).await;
        }
    }
}
