//! `max_concurrent_loads`: foreground loads go first, and background ones still get their turn.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::engine::rules::Priority;
use crate::model::LoadError;

/// While both kinds wait, one grant in this many goes to a background load.
const BACKGROUND_SHARE: u32 = 4;

/// A semaphore with two queues.
#[derive(Default)]
pub struct LoadLimiter(Mutex<Queues>);

/// The loads that run, and those that wait.
#[derive(Default)]
struct Queues {
    limit: usize,
    running: usize,
    foreground: VecDeque<oneshot::Sender<LoadSlot>>,
    background: VecDeque<oneshot::Sender<LoadSlot>>,
    grants: u32,
}

/// The right to run one load.
pub struct LoadSlot(Option<Arc<LoadLimiter>>);

impl LoadLimiter {
    pub fn set_limit(self: &Arc<Self>, limit: usize) {
        self.0.lock().limit = limit;
        self.hand_on();
    }

    pub fn running(&self) -> usize {
        self.0.lock().running
    }

    pub fn queued(&self) -> usize {
        self.0.lock().len()
    }

    pub async fn enter(
        self: &Arc<Self>,
        priority: Priority,
        max_queued: usize,
    ) -> Result<LoadSlot, LoadError> {
        const FULL: LoadError = LoadError::Overloaded("max_queued_loads");
        let (grant, granted) = oneshot::channel();
        {
            let mut queues = self.0.lock();
            if queues.running < queues.limit && queues.len() == 0 {
                queues.running += 1;
                return Ok(LoadSlot(Some(self.clone())));
            }
            match priority {
                Priority::Foreground if queues.make_room(max_queued) => {
                    queues.foreground.push_back(grant)
                }
                Priority::Background if queues.len() < max_queued => {
                    queues.background.push_back(grant)
                }
                _ => return Err(FULL),
            }
        }
        granted.await.map_err(|_| FULL)
    }

    fn hand_on(self: &Arc<Self>) {
        let mut queues = self.0.lock();
        while queues.running < queues.limit
            && let Some(next) = queues.next()
        {
            match next.send(LoadSlot(Some(self.clone()))) {
                Ok(()) => queues.running += 1,
                // Its reader has left. Disarmed, as dropping it would take this lock again.
                Err(mut slot) => slot.0 = None,
            }
        }
    }
}

impl Queues {
    fn len(&self) -> usize {
        self.foreground.len() + self.background.len()
    }

    /// A background load gives up its place sooner than a reader is refused.
    fn make_room(&mut self, max_queued: usize) -> bool {
        if self.len() >= max_queued {
            self.foreground.retain(|grant| !grant.is_closed());
        }
        self.len() < max_queued || self.background.pop_back().is_some()
    }

    fn next(&mut self) -> Option<oneshot::Sender<LoadSlot>> {
        if self.foreground.is_empty() || self.background.is_empty() {
            self.grants = 0;
            return self.foreground.pop_front().or_else(|| self.background.pop_front());
        }
        self.grants = (self.grants + 1) % BACKGROUND_SHARE;
        if self.grants == 0 { self.background.pop_front() } else { self.foreground.pop_front() }
    }
}

impl Drop for LoadSlot {
    fn drop(&mut self) {
        if let Some(limiter) = self.0.take() {
            limiter.0.lock().running -= 1;
            limiter.hand_on();
        }
    }
}
