//! The time that entries age by.

use std::ops::Add;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};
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

    /// No later than the year 9999, past which there is no RFC 3339.
    pub fn to_calendar(self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_millis(self.0.min(253_402_300_799_999))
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

fn system_time() -> Timestamp {
    Timestamp(millis(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()))
}

fn millis(duration: Duration) -> u64 {
    duration.as_secs().saturating_mul(1000).saturating_add(duration.subsec_millis().into())
}

/// How far the shared time, which is Redis's or else the system's, is ahead of a node's [`Clock`].
/// Every moment that is stored, or shown to a policy, is in the shared time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Skew(i64);

impl Skew {
    /// To the shared time.
    pub fn outward(self, time: Timestamp) -> Timestamp {
        match time {
            Timestamp(0) | Timestamp::NEVER => time,
            Timestamp(millis) => Timestamp(millis.saturating_add_signed(self.0)),
        }
    }

    pub fn inward(self, time: Timestamp) -> Timestamp {
        Self(-self.0).outward(time)
    }
}

#[derive(Debug, Default)]
struct Skews {
    present: AtomicI64,
    greatest: AtomicI64,
}

/// Readings of the shared time are off by this much, for rounding.
const SLACK_MS: i64 = 3;

/// The clock that entries age by. Time-outs always run on real time.
#[derive(Clone, Debug)]
pub struct Clock {
    /// Counting from here, a step of the system's clock neither revives nor expires an entry.
    running_since: Option<Instant>,
    base: Arc<AtomicU64>,
    skew: Arc<Skews>,
}

impl Clock {
    /// The real time.
    pub fn system() -> Self {
        Self { running_since: Some(Instant::now()), ..Self::stopped() }
    }

    /// A clock for tests, which moves only when it is told to. Its clones move with it.
    pub fn stopped() -> Self {
        Self::stopped_at(system_time())
    }

    pub(crate) fn stopped_at(time: Timestamp) -> Self {
        Self { running_since: None, base: Arc::new(time.0.into()), skew: Arc::default() }
    }

    /// Moves this clock forward.
    pub fn advance(&self, by: Duration) {
        self.base.fetch_add(millis(by), Relaxed);
    }

    pub(crate) fn skew(&self) -> Skew {
        Skew(self.skew.present.load(Relaxed))
    }

    pub(crate) fn shared_now(&self) -> Timestamp {
        self.skew().outward(self.now())
    }

    /// Not before any shared time that this clock has given, even if that has been set back since.
    pub(crate) fn latest_shared_now(&self) -> Timestamp {
        Skew(self.skew.greatest.load(Relaxed)).outward(self.now())
    }

    /// The shared time was read first after it was `asked`, and last before the answer `arrived`. The skew
    /// changes only as far as that proves it wrong. A stopped clock has none.
    pub(crate) fn note_shared_time(
        &self,
        (asked, first): (Instant, Timestamp),
        (arrived, last): (Instant, Timestamp),
    ) {
        let Some(since) = self.running_since else { return };
        let ahead = |shared: Timestamp, at: Instant| {
            shared.0 as i64 - (self.base.load(Relaxed) + millis(at - since)) as i64
        };
        self.skew.present.fetch_min(ahead(first, asked) + SLACK_MS, Relaxed);
        for skew in [&self.skew.present, &self.skew.greatest] {
            skew.fetch_max(ahead(last, arrived) - SLACK_MS, Relaxed);
        }
    }

    /// For a node with no Redis.
    pub(crate) fn note_system_time(&self) {
        let (asked, time) = (Instant::now(), system_time());
        self.note_shared_time((asked, time), (Instant::now(), time));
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
