//! Single-flight: the readers of one key, list or search share one load.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{Notify, SetOnce};

use crate::memory::{FillGuard, MemoryCache, Stamp};
use crate::model::{Answer, Error, Key, LoadError, Tags, Timestamp};

/// The loads under way that others can join. `T` is what they bring.
pub struct Flights<T> {
    memory: MemoryCache,
    by_key: Mutex<HashMap<Key, Arc<Flight<T>>>>,
}

/// One load, as its waiters see it.
pub struct Flight<T> {
    guard: Mutex<Arc<FillGuard>>,
    outcome: SetOnce<FlightOutcome<T>>,
    /// Wakes a leader that waits for another node.
    news: Notify,
}

/// How a wait for another reader's load ends.
#[derive(Clone)]
pub enum FlightOutcome<T> {
    /// A reader that began before `asked` may have this. A later one may only if the answer is known
    /// to have been current at some time, and no change since then has been heard of.
    Answered { answer: Result<Answer<T>, Error>, asked: Stamp, current_at: Option<Timestamp> },
    /// The origin failed. Asking it again for each waiter would only add to its trouble.
    Failed(LoadError),
    /// The leader left, or its own loader failed: a waiter takes over.
    Abandoned,
}

/// A reader's part in a flight.
pub enum FlightRole<T> {
    Leader(Leader<T>),
    Waiter(Arc<Flight<T>>),
}

/// The reader that loads for a flight. However it ends, the waiters are woken.
pub struct Leader<T> {
    flights: Arc<Flights<T>>,
    key: Key,
    flight: Arc<Flight<T>>,
}

impl<T> Flights<T> {
    pub fn new(memory: MemoryCache) -> Arc<Self> {
        Arc::new(Self { memory, by_key: Mutex::default() })
    }

    /// Joins the key's flight, unless it has none whose result could still be current.
    pub fn join(self: &Arc<Self>, key: &Key) -> FlightRole<T> {
        let mut flights = self.by_key.lock();
        match flights.get(key) {
            Some(flight) if flight.guard.lock().is_valid(&Tags::NONE) => {
                FlightRole::Waiter(flight.clone())
            }
            _ => {
                let leader = self.lead_alone(key);
                flights.insert(key.clone(), leader.flight.clone());
                FlightRole::Leader(leader)
            }
        }
    }

    /// Leads a flight that nobody can join.
    pub fn lead_alone(self: &Arc<Self>, key: &Key) -> Leader<T> {
        let guard = Mutex::new(Arc::new(self.memory.guard(key)));
        let flight = Arc::new(Flight { guard, outcome: SetOnce::new(), news: Notify::new() });
        Leader { flights: self.clone(), key: key.clone(), flight }
    }

    pub fn is_empty(&self) -> bool {
        self.by_key.lock().is_empty()
    }

    /// Something has happened to this key or, with none, to any.
    pub fn bring_news(&self, key: Option<&Key>) {
        let flights = self.by_key.lock();
        match key {
            Some(key) => flights.get(key).into_iter().for_each(|flight| flight.news.notify_one()),
            None => flights.values().for_each(|flight| flight.news.notify_one()),
        }
    }
}

impl<T: Clone> Flight<T> {
    pub async fn outcome(&self) -> FlightOutcome<T> {
        self.outcome.wait().await.clone()
    }
}

impl<T> Leader<T> {
    pub fn guard(&self) -> Arc<FillGuard> {
        self.flight.guard.lock().clone()
    }

    /// Call just before asking for the value: what changed while the flight waited cannot make it stale.
    pub fn renew_guard(&self) {
        let guard = self.flights.memory.guard(&self.key);
        *self.flight.guard.lock() = Arc::new(guard);
    }

    /// `as_of` is when the answer was known to be current. None if it is known to be outdated.
    pub fn land(self, answer: Result<Answer<T>, Error>, tags: &Tags, as_of: Option<Timestamp>) {
        // Closed first: nobody may join between the check and the landing.
        self.close();
        let guard = self.guard();
        let (asked, current_at) = (guard.stamp, as_of.filter(|_| guard.is_still_current(tags)));
        _ = self.flight.outcome.set(FlightOutcome::Answered { answer, asked, current_at });
    }

    pub async fn news(&self) {
        self.flight.news.notified().await;
    }

    pub fn fail(self, failure: LoadError) {
        self.close();
        _ = self.flight.outcome.set(FlightOutcome::Failed(failure));
    }

    fn close(&self) {
        let mut flights = self.flights.by_key.lock();
        if flights.get(&self.key).is_some_and(|flight| Arc::ptr_eq(flight, &self.flight)) {
            flights.remove(&self.key);
        }
    }
}

impl<T> Drop for Leader<T> {
    fn drop(&mut self) {
        if !self.flight.outcome.initialized() {
            self.close();
            _ = self.flight.outcome.set(FlightOutcome::Abandoned);
        }
    }
}
