//! The commits that Redis may have logged and memory may not have taken yet.

use std::collections::BTreeSet;

use tokio::sync::watch;

/// Numbers commits as they begin, so that a reader can wait for those before it.
#[derive(Default)]
pub struct OpenCommits(watch::Sender<Numbers>);

/// The next number, and those of the commits that have not ended.
#[derive(Default)]
struct Numbers {
    next: u64,
    open: BTreeSet<u64>,
}

impl OpenCommits {
    /// Returns the commit's number.
    pub fn begin(&self) -> u64 {
        let mut number = 0;
        self.0.send_if_modified(|numbers| {
            (number, numbers.next) = (numbers.next, numbers.next + 1);
            numbers.open.insert(number);
            false
        });
        number
    }

    pub fn end(&self, number: u64) {
        // Mostly nobody waits, and waking costs several locks even then.
        self.0.send_if_modified(|numbers| numbers.open.remove(&number) && !self.0.is_closed());
    }

    /// Returns once the commits that have begun by now are in memory too.
    pub async fn settle(&self) {
        let next = self.0.borrow().next;
        let mut numbers = self.0.subscribe();
        _ = numbers
            .wait_for(|numbers| numbers.open.first().is_none_or(|&oldest| oldest >= next))
            .await;
    }
}
