//! Telling whether a file has changed.

use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

/// What tells one version of a file from the next, through any symbolic links.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileState {
    pub identity: (u64, u64),
    pub size: u64,
    changed: SystemTime,
}

impl FileState {
    pub fn of(metadata: std::fs::Metadata) -> Self {
        let changed = Duration::new(metadata.ctime().max(0) as u64, metadata.ctime_nsec() as u32);
        Self {
            identity: (metadata.dev(), metadata.ino()),
            size: metadata.len(),
            changed: SystemTime::UNIX_EPOCH + changed,
        }
    }

    /// False while the file may still be being written.
    pub fn has_rested_for(&self, period: Duration) -> bool {
        // A time from the future, as a network file system may give, cannot be waited out.
        self.changed.elapsed().map_or(true, |rest| rest >= period)
    }
}
