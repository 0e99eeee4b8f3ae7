//! Clearing a table for many callers at once.
//!
//! Each write to a cache clears its dependents in every shard. Any clearing that begins after a
//! caller has asked will do for it, so concurrent writers share one.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use tokio::sync::Mutex;

use crate::model::Unavailable;
use crate::redis::Receipt;

/// What a clearing came to.
type Outcome = Result<Receipt, Unavailable>;

/// A table's clearings, which callers share.
#[derive(Default)]
pub struct Clearings {
    begun: AtomicU64,
    /// The number and the outcome of the last to finish. Locked while one is under way.
    last: Mutex<Option<(u64, Outcome)>>,
}

impl Clearings {
    pub async fn share(&self, clear: impl Future<Output = Outcome>) -> Outcome {
        let before = self.begun.load(SeqCst);
        let mut last = self.last.lock().await;
        if let Some((_, outcome)) = last.as_ref().filter(|&&(number, _)| number > before) {
            return outcome.clone();
        }
        let number = self.begun.fetch_add(1, SeqCst) + 1;
        last.insert((number, clear.await)).1.clone()
    }
}
