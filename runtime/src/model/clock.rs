//! The time that entries age by.

use std::ops::Add;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

/// Settings are cut to this, which keeps sums of deadlines far from overflow.
pub const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);

/// Milliseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub u64);

impl Timestamp {
    pub const NEVER: Self = Self(u64::MAX);

    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }

    pub fn minus(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(millis(duration)))
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(millis(duration)))
    }
}

fn millis(duration: Duration) -> u64 {
    duration.as_secs().saturating_mul(1000).saturating_add(duration.subsec_millis().into())
}

/// The clock that entries age by. Time-outs always run on real time.
#[derive(Clone, Debug)]
pub struct Clock {
    /// Counting from here, a step of the system's clock neither revives nor expires an entry.
    running_since: Option<Instant>,
    base: Arc<AtomicU64>,
}

impl Clock {
    /// The real time.
    pub fn system() -> Self {
        Self { running_since: Some(Instant::now()), ..Self::stopped() }
    }

    /// A clock for tests, which moves only when it is told to. Its clones move with it.
    pub fn stopped() -> Self {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self::stopped_at(Timestamp(millis(now)))
    }

    pub(crate) fn stopped_at(time: Timestamp) -> Self {
        Self { running_since: None, base: Arc::new(time.0.into()) }
    }

    /// Moves this clock forward.
    pub fn advance(&self, by: Duration) {
        self.base.fetch_add(millis(by), Relaxed);
    }

    pub(crate) fn now(&self) -> Timestamp {
        let running = self.running_since.map_or(Duration::ZERO, |since| since.elapsed());
        Timestamp(self.base.load(Relaxed)) + running
    }
}

impl Default for Clock {
    fn default() -> Self {
        Self::system()
    }
}
