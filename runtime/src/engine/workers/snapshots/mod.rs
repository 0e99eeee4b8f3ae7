//! Snapshots: their schedule, and the record of the changes that a restore must respect.

mod restore;
mod save;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::SetOnce;
use tokio::time::{Instant, sleep};

use self::restore::Restoring;
use crate::engine::cache::Cache;
use crate::model::{BoxError, EntryId, Error, Selection, Timestamp};
use crate::redis::Job;
use crate::snapshot::{Archive, Manifest, Outdated};

/// How often changes are recorded in the store. A crash forgets those of the last one.
pub const TICK: Duration = Duration::from_millis(500);
const LONGEST_PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(30);

/// What outlives a reload that keeps the layout.
#[derive(Default)]
pub struct Snapshots {
    /// This node's changes that are not in the store yet.
    unrecorded: Mutex<Outdated>,
    /// MemoryEntry while they are being recorded. It counts the records.
    recording: tokio::sync::Mutex<u32>,
    /// One save or restore at a time.
    busy: tokio::sync::Mutex<()>,
    /// When the cache was last saved or restored, where there is no Redis to say.
    warm_since: Mutex<Option<Timestamp>>,
    restoring: Mutex<Option<Arc<Restoring>>>,
    error: Mutex<Option<String>>,
}

impl Cache {
    /// Call it before the change is made. `wrote` is the entry that a write stores.
    pub fn note_for_snapshots(&self, selection: &Selection, wrote: Option<EntryId>) {
        if self.archive.is_some() {
            self.state.snapshots.unrecorded.lock().note(
                selection.clone(),
                self.node.clock.now(),
                wrote,
            );
            // In this order, a restore that begins meanwhile learns of the change one way or the other.
            self.note_for_restore(selection);
        }
    }

    /// Why the last save, restore or record of changes failed.
    pub fn snapshot_error(&self) -> Option<String> {
        self.state.snapshots.error.lock().clone()
    }

    /// Never ends, unless the cache has no snapshots. `tried` is set after the first restore.
    pub async fn keep_snapshots(self: Arc<Self>, tried: Arc<SetOnce<()>>) {
        if let Some(archive) = &self.archive {
            let schedule = async {
                self.keep_schedule(archive, &tried).await;
                _ = tried.set(());
            };
            tokio::join!(self.keep_recording(archive), schedule);
        }
        _ = tried.set(());
    }

    async fn keep_recording(self: &Arc<Self>, archive: &Archive) {
        loop {
            sleep(TICK).await;
            // A task of its own: a reload must not stop it with changes in hand.
            let (cache, archive) = (self.clone(), archive.clone());
            _ = self.node.finish(async move { cache.record_changes(&archive).await }).await;
        }
    }

    async fn record_changes(&self, archive: &Archive) -> Result<(), Error> {
        let mut records = self.state.snapshots.recording.lock().await;
        let mut changes = std::mem::take(&mut *self.state.snapshots.unrecorded.lock());
        if changes.is_empty() {
            return Ok(());
        }
        *records = records.wrapping_add(1);
        archive.record_changes(&changes, self.node.clock.now(), *records).await.map_err(|why| {
            let mut unrecorded = self.state.snapshots.unrecorded.lock();
            changes.add(std::mem::take(&mut unrecorded));
            *unrecorded = changes;
            self.snapshot_failed("its changes cannot be recorded beside its snapshots", &why)
        })
    }

    async fn keep_schedule(self: &Arc<Self>, archive: &Archive, tried: &SetOnce<()>) {
        let Some(interval) = self
            .settings
            .snapshot
            .as_ref()
            .map(|spec| spec.interval)
            .filter(|_| self.settings.enabled)
        else {
            return;
        };
        let mut not_before = Instant::now();
        loop {
            let outcome = match self.warm_since().await {
                Ok(Some(since)) if self.node.clock.now() < since + interval => Ok(true),
                _ if Instant::now() < not_before => Ok(true),
                Ok(None) => {
                    self.restore_in_turn(archive, false).await.map(|restored| restored.is_some())
                }
                Ok(Some(_)) => self.save_in_turn(archive, Some(interval)).await.map(|_| true),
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

    /// None until the cache has been restored, and again once Redis has come back empty.
    async fn warm_since(&self) -> Result<Option<Timestamp>, Error> {
        let (Some(table), Ok(_busy)) = (&self.table, self.state.snapshots.busy.try_lock()) else {
            let is_busy_with_redis = self.table.is_some();
            return Ok(if is_busy_with_redis {
                Some(self.node.clock.now())
            } else {
                *self.state.snapshots.warm_since.lock()
            });
        };
        Ok(table.unlock_job(Job::Snapshots, None).await?.note.parse().ok().map(Timestamp))
    }

    /// Does the work unless another node is at it. It is given what [`warm_since`](Self::warm_since)
    /// says, and if it returns something, the cache is warm as of now.
    async fn in_turn<T, F>(
        &self,
        work: impl FnOnce(Option<Timestamp>) -> F,
    ) -> Result<Option<T>, BoxError>
    where
        F: Future<Output = Result<Option<T>, BoxError>>,
    {
        let _busy = self.state.snapshots.busy.lock().await;
        let Some(table) = &self.table else {
            let since = *self.state.snapshots.warm_since.lock();
            return Ok(work(since).await?.inspect(|_| {
                *self.state.snapshots.warm_since.lock() = Some(self.node.clock.now())
            }));
        };
        let turn = table.lock_job(Job::Snapshots, None).await?;
        if !turn.is_ours {
            return Ok(None);
        }
        let keep_turn = async {
            while table
                .lock_job(Job::Snapshots, Some(&turn.note))
                .await
                .is_ok_and(|turn| turn.is_ours)
            {
                sleep(table.redis.spec.renewal_interval()).await;
            }
        };
        let outcome = tokio::select! {
            outcome = work(turn.note.parse().ok().map(Timestamp)) => outcome,
            () = keep_turn => Err("Redis was lost or out of reach meanwhile".into()),
        };
        let note = if matches!(outcome, Ok(Some(_))) {
            self.node.clock.now().0.to_string()
        } else {
            turn.note.clone()
        };
        table.unlock_job(Job::Snapshots, Some(&note)).await?;
        outcome
    }

    fn snapshot_failed(&self, what: &str, why: &BoxError) -> Error {
        let message = format!("{what}: {why}");
        if self.state.snapshots.error.lock().replace(message.clone()).as_ref() != Some(&message) {
            tracing::error!(cache = self.spec.name, "{message}");
        }
        Error::Snapshot(message)
    }

    fn archive_or_refusal(&self) -> Result<Archive, Error> {
        let name = &self.spec.name;
        self.archive.clone().ok_or_else(|| {
            Error::BadRequest(format!("`{name}` has no snapshots; set `caches.{name}.snapshot`"))
        })
    }

    /// Each snapshot's name, and its manifest or what is wrong with that. The newest is first.
    pub async fn snapshots(&self) -> Result<Vec<(String, Result<Manifest, String>)>, Error> {
        let (archive, mut all) = (self.archive_or_refusal()?, Vec::new());
        for name in archive
            .names()
            .await
            .map_err(|why| Error::Snapshot(format!("its snapshots cannot be listed: {why}")))?
        {
            all.push((name.clone(), archive.manifest(&name).await.map_err(|why| why.to_string())));
        }
        Ok(all)
    }

    pub async fn save_snapshot(self: &Arc<Self>) -> Result<Manifest, Error> {
        let (cache, archive) = (self.clone(), self.archive_or_refusal()?);
        self.node
            .finish(async move { cache.save_in_turn(&archive, None).await })
            .await??
            .ok_or_else(|| self.busy())
    }

    /// Returns how many entries were restored.
    pub async fn restore_snapshot(self: &Arc<Self>) -> Result<u64, Error> {
        let (cache, archive) = (self.clone(), self.archive_or_refusal()?);
        self.node
            .finish(async move { cache.restore_in_turn(&archive, true).await })
            .await??
            .ok_or_else(|| self.busy())
    }

    fn busy(&self) -> Error {
        Error::Conflict(format!(
            "`{}` is disabled, has yet to be restored, or is being saved by another node; try again shortly",
            self.spec.name
        ))
    }

    /// At a clean stop, or when a reload ends the cache's entries. Failures are logged.
    pub async fn close_snapshots(self: &Arc<Self>, saves: bool) {
        let Some(archive) = &self.archive else { return };
        _ = self.record_changes(archive).await;
        if saves && self.state.snapshots.restoring.lock().is_none() {
            _ = self.save_in_turn(archive, None).await;
        }
    }
}
