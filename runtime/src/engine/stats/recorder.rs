//! Records what this node is asked, for `larder policy simulate`. While nobody records, it costs one load.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::model::{CacheSpec, Clock, Error, Facts, Key, Selection, Strength, Timestamp, Value};

/// Past this many that wait for the client, records are lost, and counted.
const MAX_WAITING: usize = 16_384;
const MAX_WAITING_BYTES: usize = 32 << 20;

/// One thing that a cache was asked, or did.
pub enum Traffic {
    /// These two end with the position of the profile that the read has chosen.
    Hit(Key, Option<Value>, Option<u32>),
    Missed(Key, Option<u32>),
    /// A miss that could not be loaded.
    Peeked(Key),
    Loaded(Key, Option<Value>, Facts),
    /// With no value, it only removed the entry.
    Written(Key, Option<Value>, Facts),
    Invalidated(Selection, Strength),
}

/// One line of a trace.
pub struct Recorded {
    pub at: Timestamp,
    /// None for a tag, which spans caches.
    pub cache: Option<Arc<CacheSpec>>,
    pub what: Traffic,
    _room: OwnedSemaphorePermit,
}

/// Passes a node's traffic to the one recording that may be open.
pub struct Recorder {
    clock: Clock,
    is_on: AtomicBool,
    sender: Mutex<Option<mpsc::Sender<Recorded>>>,
    /// A slot for each byte of the values that wait.
    room: Arc<Semaphore>,
    lost: AtomicU64,
}

impl Recorder {
    pub fn new(clock: Clock) -> Self {
        Self {
            clock,
            is_on: false.into(),
            sender: Mutex::default(),
            room: Semaphore::new(MAX_WAITING_BYTES).into(),
            lost: 0.into(),
        }
    }

    pub fn start(self: &Arc<Self>) -> Result<Recording, Error> {
        let (sender, records) = mpsc::channel(MAX_WAITING);
        let mut current = self.sender.lock();
        if current.is_some() {
            return Err(Error::Conflict(
                "a trace is already being recorded; wait for it to end".to_owned(),
            ));
        }
        *current = Some(sender);
        self.lost.store(0, Relaxed);
        self.is_on.store(true, Relaxed);
        Ok(Recording { recorder: self.clone(), began: self.clock.now(), records })
    }

    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub fn record(&self, cache: Option<&Arc<CacheSpec>>, what: impl FnOnce() -> Traffic) {
        if !self.is_on() {
            return;
        }
        let what = what();
        let size = match &what {
            Traffic::Hit(_, Some(value), _)
            | Traffic::Loaded(_, Some(value), _)
            | Traffic::Written(_, Some(value), _) => value.bytes.len(),
            _ => 0,
        };
        let sent = self
            .room
            .clone()
            .try_acquire_many_owned(size.min(MAX_WAITING_BYTES) as u32)
            .ok()
            .and_then(|_room| {
                self.sender
                    .lock()
                    .as_ref()?
                    .try_send(Recorded { at: self.clock.now(), cache: cache.cloned(), what, _room })
                    .ok()
            });
        if sent.is_none() {
            self.lost.fetch_add(1, Relaxed);
        }
    }
}

/// An open recording. It ends when this is dropped.
pub struct Recording {
    recorder: Arc<Recorder>,
    pub began: Timestamp,
    pub records: mpsc::Receiver<Recorded>,
}

impl Recording {
    /// How many records were lost since this was last asked.
    pub fn take_lost(&self) -> u64 {
        self.recorder.lost.swap(0, Relaxed)
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        let mut sender = self.recorder.sender.lock();
        self.recorder.is_on.store(false, Relaxed);
        *sender = None;
    }
}
