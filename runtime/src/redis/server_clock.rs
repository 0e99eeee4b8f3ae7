//! Redis's clock, as far as its replies show it. It is never read as later than it is.

use std::collections::VecDeque;
use std::time::Instant;

use parking_lot::Mutex;

/// Enough that a slow reply does no harm, and few enough to follow a clock that is set back.
const READINGS: usize = 3;

/// The latest readings: a time in microseconds, and when the reply with it arrived.
#[derive(Default)]
pub struct ServerClock(Mutex<VecDeque<(u64, Instant)>>);

impl ServerClock {
    pub fn note(&self, micros: u64, arrived: Instant) {
        let mut readings = self.0.lock();
        readings.truncate(READINGS - 1);
        readings.push_front((micros, arrived));
    }

    /// Each reading is behind by the time that its reply took, so the one furthest ahead is the best.
    pub fn micros_at(&self, instant: Instant) -> u64 {
        let carried_on =
            |&(micros, arrived): &(u64, Instant)| micros + (instant - arrived).as_micros() as u64;
        self.0.lock().iter().map(carried_on).max().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_slow_reply_is_outvoted_and_a_clock_that_is_set_back_is_followed() {
        let (clock, start) = (ServerClock::default(), Instant::now());
        let at = |micros| start + Duration::from_micros(micros);
        clock.note(5_000, at(10));
        clock.note(5_100, at(400));
        assert_eq!(clock.micros_at(at(1_000)), 5_990);
        (0..READINGS).for_each(|_| clock.note(2_000, at(1_000)));
        assert_eq!(clock.micros_at(at(1_000)), 2_000);
    }
}
