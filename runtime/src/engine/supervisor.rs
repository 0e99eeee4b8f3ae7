//! Keeping background tasks alive, and saying which keep dying.

use std::any::Any;
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::time::sleep;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// A task that has run this long since it last died is well again.
const TIME_TO_RECOVER: Duration = Duration::from_secs(30);

/// Starts a task again when it panics. Clones share their record.
#[derive(Clone, Default)]
pub struct Supervisor(Arc<Mutex<BTreeMap<String, Deaths>>>);

/// How one task has died.
struct Deaths {
    total: u64,
    /// With less than the time to recover between them.
    in_a_row: u32,
    last: Instant,
    why: String,
}

impl Supervisor {
    /// Runs what `start` gives until it ends by itself.
    pub async fn keep<F: Future<Output = ()>>(self, name: String, start: impl Fn() -> F) {
        while let Err(panic) = AssertUnwindSafe(async { start().await }).catch_unwind().await {
            sleep(self.note_death(&name, panic)).await;
        }
    }

    /// Like [`keep`](Self::keep), on a thread of its own.
    pub fn keep_blocking(&self, name: &str, mut run: impl FnMut()) {
        while let Err(panic) = catch_unwind(AssertUnwindSafe(&mut run)) {
            std::thread::sleep(self.note_death(name, panic));
        }
    }

    /// A line for each task that a restart has not mended.
    pub fn failing(&self) -> Vec<String> {
        let tasks = self.0.lock();
        let failing = tasks
            .iter()
            .filter(|(_, deaths)| deaths.in_a_row > 1 && deaths.last.elapsed() < TIME_TO_RECOVER);
        failing.map(|(name, Deaths { why, .. })| format!("{name} keeps failing: {why}")).collect()
    }

    pub fn restarts(&self) -> u64 {
        self.0.lock().values().map(|deaths| deaths.total).sum()
    }

    /// Returns the pause before the next start.
    fn note_death(&self, name: &str, panic: Box<dyn Any + Send>) -> Duration {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let why = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("a panic").to_owned();
        tracing::error!("{name} has failed, and is started again: {why}");
        let mut tasks = self.0.lock();
        let before = tasks.get(name);
        let recent = before.filter(|deaths| deaths.last.elapsed() < TIME_TO_RECOVER);
        let in_a_row = recent.map_or(0, |deaths| deaths.in_a_row).saturating_add(1);
        let total = before.map_or(0, |deaths| deaths.total) + 1;
        tasks.insert(name.to_owned(), Deaths { total, in_a_row, last: Instant::now(), why });
        FIRST_PAUSE.saturating_mul(2_u32.saturating_pow(in_a_row - 1)).min(LONGEST_PAUSE)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

    use super::*;

    #[tokio::test]
    async fn a_task_is_failing_from_its_second_death_until_it_has_run_for_a_while() {
        for (deaths, is_failing) in [(1, false), (2, true)] {
            let (supervisor, starts) = (Supervisor::default(), AtomicU32::new(0));
            let task = || async { assert!(starts.fetch_add(1, Relaxed) >= deaths, "no luck") };
            supervisor.clone().keep("the sweep".to_owned(), task).await;
            assert_eq!(supervisor.restarts(), u64::from(deaths));
            assert_eq!(supervisor.failing() == ["the sweep keeps failing: no luck"], is_failing);
            supervisor.0.lock().values_mut().for_each(|deaths| deaths.last -= TIME_TO_RECOVER);
            assert!(supervisor.failing().is_empty());
        }
    }

    #[test]
    fn so_is_a_thread() {
        let (supervisor, mut starts) = (Supervisor::default(), 0);
        supervisor.keep_blocking("reloading", || {
            starts += 1;
            assert!(starts > 2);
        });
        assert_eq!(supervisor.failing().len(), 1);
    }
}
