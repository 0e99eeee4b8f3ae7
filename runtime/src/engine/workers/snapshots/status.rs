//! What is known of a cache's snapshots, across reloads that keep its layout.

use std::time::Duration;

use parking_lot::Mutex;

use crate::engine::rules::Rules;
use crate::engine::tiers::Tiers;
use crate::model::{BoxError, Error};
use crate::snapshot::Archive;

/// How often changes are recorded in the store. A crash forgets those of the last one.
pub const TICK: Duration = Duration::from_millis(500);

/// Records a cache's changes beside its snapshots, and remembers what last went wrong.
#[derive(Default)]
pub struct SnapshotStatus {
    /// Held while changes are being recorded. It counts the records.
    recording: tokio::sync::Mutex<u32>,
    /// Until a record succeeds.
    recording_error: Mutex<Option<String>>,
    /// Of a save or a restore, until a save succeeds.
    error: Mutex<Option<String>>,
}

impl SnapshotStatus {
    pub async fn record_changes(&self, tiers: &Tiers, archive: &Archive) -> Result<(), Error> {
        let mut records = self.recording.lock().await;
        let changes = tiers.journal.take_unrecorded();
        if !changes.is_empty() {
            *records = records.wrapping_add(1);
            archive
                .record_changes(&changes, tiers.rules.context.clock.latest_shared_now(), *records)
                .await
                .map_err(|why| {
                    tiers.journal.put_back(changes);
                    let what = "its changes cannot be recorded beside its snapshots";
                    note(&self.recording_error, &tiers.rules, what, &why)
                })?;
        }
        *self.recording_error.lock() = None;
        Ok(())
    }

    pub fn note_failure(&self, rules: &Rules, what: &str, why: &BoxError) -> Error {
        note(&self.error, rules, what, why)
    }

    pub fn note_saved(&self) {
        *self.error.lock() = None;
    }

    /// Why the last save, restore or record of changes failed.
    pub fn error(&self) -> Option<String> {
        self.recording_error.lock().clone().or_else(|| self.error.lock().clone())
    }
}

/// A failure is logged once for as long as it lasts.
fn note(last: &Mutex<Option<String>>, rules: &Rules, what: &str, why: &BoxError) -> Error {
    let message = format!("{what}: {why}");
    if last.lock().replace(message.clone()).as_ref() != Some(&message) {
        tracing::error!(cache = rules.spec.name, "{message}");
    }
    Error::Snapshot(message)
}
