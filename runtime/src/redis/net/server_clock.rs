//! Redis's clock, as far as its replies show it.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Instant;

/// Each reply bounds the time from both sides. A slow one does so loosely, and so changes nothing.
pub struct ServerClock {
    start: Instant,
    /// Redis's time at `start`, in microseconds.
    at_start: AtomicI64,
}

impl ServerClock {
    pub fn new() -> Self {
        Self { start: Instant::now(), at_start: AtomicI64::new(0) }
    }

    /// Redis gave the first time after it was `asked`, and the last before its reply `arrived`.
    pub fn note(&self, (asked, first): (Instant, u64), (arrived, last): (Instant, u64)) {
        self.at_start.fetch_min(first as i64 - self.elapsed(asked), Relaxed);
        self.at_start.fetch_max(last as i64 - self.elapsed(arrived), Relaxed);
    }

    pub fn micros_at(&self, instant: Instant) -> u64 {
        (self.at_start.load(Relaxed) + self.elapsed(instant)) as u64
    }

    fn elapsed(&self, instant: Instant) -> i64 {
        (instant - self.start).as_micros() as i64
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_slow_reply_changes_nothing_and_a_clock_that_is_set_back_is_followed() {
        let clock = ServerClock::new();
        let at = |micros| clock.start + Duration::from_micros(micros);
        clock.note((at(0), 5_000), (at(10), 5_000));
        clock.note((at(100), 5_100), (at(900), 5_100));
        assert_eq!(clock.micros_at(at(1_000)), 5_990);
        clock.note((at(1_000), 2_000), (at(1_010), 2_000));
        assert_eq!(clock.micros_at(at(1_000)), 2_000);
    }
}
