//! Records what this node is asked, for `larder policy simulate`. While nobody records, it costs one load.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::node::Node;
use super::{Cache, Engine};
use crate::model::{CacheSpec, Clock, Error, Key, Selection, Strength, Timestamp, Value};

/// Past this many that wait for the client, records are lost, and counted.
const MAX_WAITING: usize = 16_384;

pub enum Traffic {
    Hit(Key, Option<Value>),
    Missed(Key),
    Loaded(Key, Option<Value>),
    /// With no value, it only removed the entry.
    Written(Key, Option<Value>),
    Invalidated(Selection, Strength),
}

pub struct Recorded {
    pub at: Timestamp,
    /// None for a tag, which spans caches.
    pub cache: Option<Arc<CacheSpec>>,
    pub what: Traffic,
}

pub struct Recorder {
    clock: Clock,
    is_on: AtomicBool,
    sender: Mutex<Option<mpsc::Sender<Recorded>>>,
    lost: AtomicU64,
}

impl Recorder {
    pub fn new(clock: Clock) -> Self {
        Self { clock, is_on: false.into(), sender: Mutex::default(), lost: 0.into() }
    }

    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub fn record(&self, cache: Option<&Arc<CacheSpec>>, what: impl FnOnce() -> Traffic) {
        if !self.is_on() {
            return;
        }
        let recorded = Recorded { at: self.clock.now(), cache: cache.cloned(), what: what() };
        if self.sender.lock().as_ref().is_some_and(|sender| sender.try_send(recorded).is_err()) {
            self.lost.fetch_add(1, Relaxed);
        }
    }
}

/// The recording ends when this is dropped.
pub struct Recording {
    node: Arc<Node>,
    pub began: Timestamp,
    pub records: mpsc::Receiver<Recorded>,
}

impl Recording {
    /// How many records were lost since this was last asked.
    pub fn take_lost(&self) -> u64 {
        self.node.recorder.lost.swap(0, Relaxed)
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        let mut sender = self.node.recorder.sender.lock();
        self.node.recorder.is_on.store(false, Relaxed);
        *sender = None;
    }
}

impl Engine {
    pub fn start_recording(&self) -> Result<Recording, Error> {
        let (recorder, (sender, records)) = (&self.node.recorder, mpsc::channel(MAX_WAITING));
        let mut current = recorder.sender.lock();
        if current.is_some() {
            return Err(Error::Conflict(
                "a trace is already being recorded; wait for it to end".to_owned(),
            ));
        }
        *current = Some(sender);
        recorder.lost.store(0, Relaxed);
        recorder.is_on.store(true, Relaxed);
        Ok(Recording { node: self.node.clone(), began: self.node.clock.now(), records })
    }
}

impl Cache {
    pub(super) fn record(&self, what: impl FnOnce() -> Traffic) {
        self.node.recorder.record(Some(&self.spec), what);
    }
}
