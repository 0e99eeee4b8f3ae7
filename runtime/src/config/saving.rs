//! Telling whether a file is still being saved. Half a file may well be valid.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use notify::event::{AccessKind, AccessMode, ModifyKind};
use notify::{Event, EventKind, RecommendedWatcher, RecursiveMode, Watcher};

/// No file is read sooner after a change.
pub const REST: Duration = Duration::from_millis(100);

/// What a look at a watched file found.
#[derive(Clone, Copy, PartialEq)]
pub enum Progress {
    Unchanged,
    /// It has changed, and can be read in a moment.
    Settling,
    /// It has changed, but may be only half saved.
    InDoubt,
    Read,
}

/// Knows whether a program has written to a file and not closed it. Only Linux tells.
#[derive(Default)]
pub struct WriterWatch {
    /// With no symbolic links.
    path: Option<PathBuf>,
    is_open: Arc<AtomicBool>,
    watcher: Option<RecommendedWatcher>,
}

impl WriterWatch {
    pub fn is_open(&self) -> bool {
        self.is_open.load(Relaxed)
    }

    /// Moves the watch to wherever the path leads now.
    pub fn follow(&mut self, path: &Path) {
        let path = path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
        if cfg!(target_os = "linux") && path != self.path {
            self.is_open = Arc::default();
            self.watcher = path.clone().and_then(|path| watch(path, self.is_open.clone()));
            self.path = path;
        }
    }
}

/// Watches the folder, as a save may make a new file.
fn watch(path: PathBuf, is_open: Arc<AtomicBool>) -> Option<RecommendedWatcher> {
    let folder = path.parent()?.to_owned();
    let note = move |event: notify::Result<Event>| match event {
        Ok(Event { kind, paths, .. }) if paths.contains(&path) => match kind {
            EventKind::Modify(ModifyKind::Data(_)) => is_open.store(true, Relaxed),
            EventKind::Access(AccessKind::Close(AccessMode::Write))
            | EventKind::Modify(ModifyKind::Name(_))
            | EventKind::Remove(_) => is_open.store(false, Relaxed),
            _ => {}
        },
        _ => {}
    };
    let mut watcher = notify::recommended_watcher(note).ok()?;
    watcher.watch(&folder, RecursiveMode::NonRecursive).ok()?;
    Some(watcher)
}
