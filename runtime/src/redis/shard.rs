//! What this node knows of one shard.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::names::Names;
use crate::model::Timestamp;

/// A shard's key names, and how far this node has followed its log.
pub struct Shard {
    pub index: usize,
    /// The hash tag of its keys.
    pub tag: String,
    pub state: String,
    pub head: String,
    pub log: String,
    /// What its exact values begin with.
    pub values: String,
    /// Likewise, its tables' lines.
    pub metas: String,
    /// A key that never exists.
    pub nothing: String,
    /// The newest serial seen in any reply. A shard that is behind it has been rolled back.
    known: AtomicU64,
    /// Memory reflects the log up to this serial.
    cursor: AtomicU64,
    /// Memory reflects every change that was made before this time.
    followed_at: AtomicU64,
}

impl Shard {
    pub fn new(index: usize, tag: String, names: &Names) -> Self {
        let [state, head, log, values, metas, nothing] =
            ["state", "head", "log", "value", "meta", "nothing"]
                .map(|kind| names.tagged(kind, &tag));
        let [known, cursor, followed_at] = Default::default();
        Self { index, tag, state, head, log, values, metas, nothing, known, cursor, followed_at }
    }

    pub fn known(&self) -> u64 {
        self.known.load(Relaxed)
    }

    pub fn note_head(&self, serial: u64) {
        self.known.fetch_max(serial, Relaxed);
    }

    pub fn cursor(&self) -> u64 {
        self.cursor.load(Acquire)
    }

    pub fn move_cursor(&self, serial: u64) {
        self.note_head(serial);
        self.cursor.store(serial, Release);
    }

    pub fn followed_at(&self) -> Timestamp {
        Timestamp(self.followed_at.load(Acquire))
    }

    pub fn note_followed_at(&self, time: Timestamp) {
        self.followed_at.store(time.0, Release);
    }
}
