//! Single-flight: the readers of one key share one load.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{Notify, SetOnce};

use super::loader::Load;
use crate::engine::cache::Cache;
use crate::memory::{FillGuard, Stamp};
use crate::model::{Answer, Key, LoadError, Tags, Timestamp};

#[derive(Default)]
pub struct Flights {
    by_key: Mutex<HashMap<Key, Arc<Flight>>>,
    waiters: AtomicUsize,
}

pub struct Flight {
    guard: Mutex<Arc<FillGuard>>,
    landing: SetOnce<FlightOutcome>,
    /// Wakes a leader that waits for another node.
    news: Notify,
}

#[derive(Clone)]
pub enum FlightOutcome {
    /// A reader that began before `asked` may have this. A later one may only if the answer is known
    /// to have been current at some time, and no change since then has been heard of.
    Answered { answer: Answer, asked: Stamp, current_at: Option<Timestamp> },
    /// The origin failed. Asking it again for each waiter would only add to its trouble.
    Failed(LoadError),
    /// The leader left, or its own loader failed: a waiter takes over.
    Abandoned,
}

pub enum FlightRole {
    Leader(Leader),
    Waiter(Arc<Flight>),
}

/// The lead of a flight. However it ends, the waiters are woken.
pub struct Leader {
    pub cache: Arc<Cache>,
    pub load: Load,
    flight: Arc<Flight>,
}

impl Flights {
    pub fn waiters(&self) -> usize {
        self.waiters.load(Relaxed)
    }

    pub async fn wait_for(
        &self,
        flight: &Flight,
        max_waiters: usize,
    ) -> Result<FlightOutcome, LoadError> {
        let _waiting = self.begin_waiting(max_waiters)?;
        Ok(flight.landing.wait().await.clone())
    }

    /// Something has happened to this key or, with none, to any.
    pub fn bring_news(&self, key: Option<&Key>) {
        let flights = self.by_key.lock();
        match key {
            Some(key) => flights.get(key).into_iter().for_each(|flight| flight.news.notify_one()),
            None => flights.values().for_each(|flight| flight.news.notify_one()),
        }
    }

    pub fn begin_waiting(&self, max_waiters: usize) -> Result<impl Drop, LoadError> {
        struct Waiting<'a>(&'a AtomicUsize);
        impl Drop for Waiting<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Relaxed);
            }
        }
        let (before, waiting) = (self.waiters.fetch_add(1, Relaxed), Waiting(&self.waiters));
        if before < max_waiters { Ok(waiting) } else { Err(LoadError::Overloaded("max_waiters")) }
    }
}

impl Cache {
    /// Joins the key's flight, unless it has none whose result could still be current.
    pub fn board(self: &Arc<Self>, load: &Load) -> FlightRole {
        let mut flights = self.state.flights.by_key.lock();
        match flights.get(&load.key) {
            Some(flight) if flight.guard.lock().is_valid(&Tags::NONE) => {
                FlightRole::Waiter(flight.clone())
            }
            _ => {
                let leader = self.lead_alone(load);
                flights.insert(load.key.clone(), leader.flight.clone());
                FlightRole::Leader(leader)
            }
        }
    }

    /// Leads a flight that nobody can join.
    pub fn lead_alone(self: &Arc<Self>, load: &Load) -> Leader {
        let guard = Mutex::new(Arc::new(self.tiers.memory.guard(&load.key)));
        let flight = Arc::new(Flight { guard, landing: SetOnce::new(), news: Notify::new() });
        Leader { cache: self.clone(), load: load.clone(), flight }
    }
}

impl Leader {
    pub fn guard(&self) -> Arc<FillGuard> {
        self.flight.guard.lock().clone()
    }

    /// Call just before asking for the value: what changed while the flight waited cannot make it stale.
    pub fn renew_guard(&self) {
        let guard = self.cache.tiers.memory.guard(&self.load.key);
        *self.flight.guard.lock() = Arc::new(guard);
    }

    pub fn land(self, answer: &Answer, tags: &Tags, as_of: Timestamp) {
        // Closed first: nobody may join between the check and the landing.
        self.close();
        let guard = self.guard();
        let (asked, current_at) = (guard.stamp, guard.is_valid(tags).then_some(as_of));
        _ = self.flight.landing.set(FlightOutcome::Answered {
            answer: answer.clone(),
            asked,
            current_at,
        });
    }

    /// The key has changed on another node, which this one may not have heard of yet.
    pub fn land_outdated(self, answer: &Answer) {
        self.close();
        let asked = self.guard().stamp;
        _ = self.flight.landing.set(FlightOutcome::Answered {
            answer: answer.clone(),
            asked,
            current_at: None,
        });
    }

    pub async fn news(&self) {
        self.flight.news.notified().await;
    }

    pub fn crash(self, failure: LoadError) {
        self.close();
        _ = self.flight.landing.set(FlightOutcome::Failed(failure));
    }

    fn close(&self) {
        let mut flights = self.cache.state.flights.by_key.lock();
        if flights.get(&self.load.key).is_some_and(|flight| Arc::ptr_eq(flight, &self.flight)) {
            flights.remove(&self.load.key);
        }
    }
}

impl Drop for Leader {
    fn drop(&mut self) {
        if !self.flight.landing.initialized() {
            self.close();
            _ = self.flight.landing.set(FlightOutcome::Abandoned);
        }
    }
}
