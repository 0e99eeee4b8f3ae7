//! Single-flight for lists and searches. A reader that has waited for a seat looks in memory again.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;
use tokio::time::timeout;

use crate::engine::cache::Cache;
use crate::model::{Key, LoadError};

type Queue = tokio::sync::Mutex<()>;

#[derive(Default)]
pub struct KeyLocks(Mutex<HashMap<Key, Arc<Queue>>>);

/// The right to load for one list or alias.
pub struct KeyLock {
    cache: Arc<Cache>,
    key: Key,
    turn: Option<Arc<Queue>>,
    guard: Option<OwnedMutexGuard<()>>,
}

impl Cache {
    pub async fn wait_for_seat(self: &Arc<Self>, key: &Key) -> Result<KeyLock, LoadError> {
        let (mut seat, turn) = self.reserve(key);
        if seat.guard.is_none() {
            let _waiting = self.state.flights.begin_waiting(self.rules.limits().max_waiters)?;
            seat.guard = Some(
                timeout(self.patience(), turn.lock_owned()).await.map_err(|_| self.timed_out())?,
            );
        }
        Ok(seat)
    }

    pub fn free_seat(self: &Arc<Self>, key: &Key) -> Option<KeyLock> {
        Some(self.reserve(key).0).filter(|seat| seat.guard.is_some())
    }

    fn reserve(self: &Arc<Self>, key: &Key) -> (KeyLock, Arc<Queue>) {
        let turn = self.state.seats.0.lock().entry(key.clone()).or_default().clone();
        let guard = turn.clone().try_lock_owned().ok();
        (KeyLock { cache: self.clone(), key: key.clone(), turn: Some(turn.clone()), guard }, turn)
    }
}

impl Drop for KeyLock {
    fn drop(&mut self) {
        let mut seats = self.cache.state.seats.0.lock();
        (self.guard, self.turn) = (None, None);
        if seats.get(&self.key).is_some_and(|turn| Arc::strong_count(turn) == 1) {
            seats.remove(&self.key);
        }
    }
}
