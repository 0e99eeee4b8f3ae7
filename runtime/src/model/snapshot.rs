//! A cache's snapshot settings.

use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone, Debug, PartialEq)]
pub struct SnapshotSpec {
    pub store: StoreSpec,
    pub interval: Duration,
    pub restore: Restore,
    pub retention: Retention,
}

#[derive(Clone, Debug, PartialEq)]
pub enum StoreSpec {
    Folder(PathBuf),
    /// A bucket, and perhaps a folder in it.
    S3(String),
    /// One that the program has supplied under this name.
    Custom(String),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Restore {
    Blocking,
    Background,
    /// In the background, and an early miss reads the chunk that it needs.
    OnDemand,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Retention {
    LatestOnly,
    LatestAndPrevious,
}

impl Retention {
    pub fn count(self) -> usize {
        match self {
            Self::LatestOnly => 1,
            Self::LatestAndPrevious => 2,
        }
    }
}
