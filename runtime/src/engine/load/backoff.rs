//! Sparing an origin that keeps failing.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::model::{Key, LoadError, Timestamp};
use crate::origin::OriginError;

/// Fewer failures in a row may be chance. So may those of fewer keys, for the origin as a whole.
const TOLERATED: u32 = 2;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(600);
const MAX_KEYS: usize = 4096;

/// The failures of one cache's origin since its last success: for each key, and for all together.
#[derive(Default)]
pub struct Backoff(Mutex<Failures>);

#[derive(Default)]
struct Failures {
    by_key: HashMap<Key, Streak>,
    /// Each key counts once, so that one broken key does not make the others stale.
    of_all: Option<Streak>,
}

/// Failures in a row, and the pause that follows the last.
#[derive(Clone)]
struct Streak {
    count: u32,
    last: LoadError,
    /// By the real clock and the cache's. The pause ends by whichever is first.
    at: (Instant, Timestamp),
    pause: Duration,
}

/// What to do about a load that is needed.
pub enum Advice {
    Load,
    /// The origin hung when it was last asked. If something stands in, no reader should wait for it.
    LoadBehind(LoadError),
    /// If something stands in, the origin is not asked.
    Spare(LoadError),
    /// It has asked for a pause with `Retry-After`, so it is not asked for this key at all.
    Refuse(LoadError),
}

impl Backoff {
    pub fn advice(&self, key: &Key, now: Timestamp) -> Advice {
        let failures = self.0.lock();
        let own = failures.by_key.get(key);
        let mut streaks = own.into_iter().chain(&failures.of_all);
        if let Some(own) = own.filter(|own| own.is_pausing(now) && retry_after(&own.last).is_some())
        {
            Advice::Refuse(own.last.clone())
        } else if let Some(streak) = streaks.clone().find(|streak| streak.is_pausing(now)) {
            Advice::Spare(streak.last.clone())
        } else {
            let hung = streaks.find(|streak| {
                streak.pause > Duration::ZERO && has_hung(&streak.last) && streak.is_recent(now)
            });
            hung.map_or(Advice::Load, |streak| Advice::LoadBehind(streak.last.clone()))
        }
    }

    /// For a load that `took` so long.
    pub fn note_failure(&self, key: &Key, failure: &LoadError, took: Duration, now: Timestamp) {
        let mut failures = self.0.lock();
        if failures.by_key.len() >= MAX_KEYS {
            failures.by_key.retain(|_, streak| streak.is_pausing(now) && fastrand::bool());
        }
        let before = failures.by_key.get(key).map_or(0, |streak| streak.count);
        let (own_tolerated, count) =
            (if has_hung(failure) { 0 } else { TOLERATED }, before.saturating_add(1));
        failures.by_key.insert(key.clone(), Streak::new(count, own_tolerated, failure, now));
        let count = match &failures.of_all {
            None => 1,
            Some(all) if all.count <= TOLERATED => all.count + u32::from(before == 0),
            // Loads that were under way together, as those of a batch are, lengthen the pause once.
            Some(all) if all.at.0.elapsed() < took => return,
            Some(all) => all.count.saturating_add(1),
        };
        failures.of_all = Some(Streak::new(count, TOLERATED, failure, now));
    }

    pub fn note_success(&self, key: &Key) {
        let mut failures = self.0.lock();
        failures.by_key.remove(key);
        failures.of_all = None;
    }
}

impl Streak {
    fn new(count: u32, tolerated: u32, failure: &LoadError, now: Timestamp) -> Self {
        let doubled = count
            .checked_sub(tolerated + 1)
            .map(|doublings| FIRST_PAUSE.saturating_mul(2_u32.saturating_pow(doublings)));
        let pause = retry_after(failure).unwrap_or(doubled.unwrap_or_default().min(LONGEST_PAUSE));
        Self { count, last: failure.clone(), at: (Instant::now(), now), pause }
    }

    fn age(&self, now: Timestamp) -> Duration {
        self.at.0.elapsed().max(now.since(self.at.1))
    }

    fn is_pausing(&self, now: Timestamp) -> bool {
        self.age(now) < self.pause
    }

    /// An older failure says too little of the origin now to serve an old value for.
    fn is_recent(&self, now: Timestamp) -> bool {
        self.age(now) < self.pause + LONGEST_PAUSE
    }
}

fn has_hung(failure: &LoadError) -> bool {
    matches!(failure, LoadError::TimedOut(_))
}

fn retry_after(failure: &LoadError) -> Option<Duration> {
    let LoadError::Failed(cause) = failure else { return None };
    Some(cause.downcast_ref::<OriginError>()?.retry_after?.min(LONGEST_RETRY_AFTER))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loads_that_fail_together_earn_the_shortest_pause() {
        let (backoff, now, key) =
            (Backoff::default(), Timestamp(0), |id: u32| Key::from_encoded(&id.to_string()));
        let pause = || backoff.0.lock().of_all.as_ref().unwrap().pause;
        for id in 0..100 {
            backoff.note_failure(
                &key(id),
                &LoadError::failed("down"),
                Duration::from_secs(60),
                now,
            );
        }
        assert_eq!(pause(), FIRST_PAUSE);
        backoff.note_failure(&key(0), &LoadError::failed("down"), Duration::ZERO, now);
        assert_eq!(pause(), FIRST_PAUSE * 2);
    }
}
