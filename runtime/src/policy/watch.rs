//! Noticing that files have changed.
//!
//! Events only say when to look. What changed is read from the files themselves, so no way of
//! replacing one can be misread, and a periodic look covers whatever raises no event.

use std::path::PathBuf;
use std::sync::mpsc::SyncSender;

use notify::{Event, RecommendedWatcher, RecursiveMode, Watcher};

use crate::model::FileState;

/// Signals each change in a folder, even once the folder has been replaced.
pub struct FolderWatch {
    path: PathBuf,
    changes: SyncSender<()>,
    watched: Option<(u64, u64)>,
    watcher: Option<RecommendedWatcher>,
}

impl FolderWatch {
    pub fn new(path: PathBuf, changes: SyncSender<()>) -> Self {
        Self { path, changes, watched: None, watcher: None }
    }

    /// Moves the watch to whichever folder is at the path now.
    pub fn renew(&mut self) {
        let identity = self.path.metadata().ok().map(|metadata| FileState::of(metadata).identity);
        if std::mem::replace(&mut self.watched, identity) == identity || identity.is_none() {
            return;
        }
        let changes = self.changes.clone();
        let watcher = notify::recommended_watcher(move |event: notify::Result<Event>| {
            if !event.is_ok_and(|event| event.kind.is_access()) {
                _ = changes.try_send(());
            }
        });
        self.watcher = watcher
            .and_then(|mut watcher| {
                watcher.watch(&self.path, RecursiveMode::NonRecursive).map(|()| watcher)
            })
            .inspect_err(|error| {
                tracing::warn!("cannot watch {}, so it is polled: {error}", self.path.display())
            })
            .ok();
    }
}
