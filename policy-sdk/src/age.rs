//! What a refresh rule sees. Its age notes what it is compared with.

use std::cell::Cell;
use std::cmp::Ordering;
use std::time::Duration;

use crate::Time;

/// A hit on an entry, as a test gives it to a refresh rule.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Hit {
    age: Duration,
    now: Time,
    hits: u64,
}

impl Hit {
    /// The first hit on an entry of this age, which was stored at the start of 1970.
    pub fn aged(age: Duration) -> Self {
        Self { age, now: Time::from_unix_millis(0) + age, hits: 0 }
    }

    /// At another time.
    pub fn at(self, now: Time) -> Self {
        Self { now, ..self }
    }

    /// After this many others.
    pub fn after_hits(self, hits: u64) -> Self {
        Self { hits, ..self }
    }
}

/// What a refresh rule knows of a cached entry, besides its value.
#[derive(Debug)]
#[non_exhaustive]
pub struct Entry<'a, K> {
    /// The entry's key.
    pub key: &'a K,
    /// How long ago the value was stored.
    pub age: Age,
    now: Time,
    /// None unless the cache counts them.
    hits: Option<u64>,
}

impl<'a, K> Entry<'a, K> {
    pub(crate) fn new(key: &'a K, Hit { age, now, hits }: Hit, counts_hits: bool) -> Self {
        Self { key, age: Age::new(age), now, hits: counts_hits.then_some(hits) }
    }

    /// When the value was stored.
    pub fn stored_at(&self) -> Time {
        self.now - self.age.value
    }

    /// Whether this time has come. The rule is not asked again before it does.
    pub fn has_reached(&self, time: Time) -> bool {
        self.age >= time.since(self.stored_at())
    }

    /// The time. A rule that calls this runs on every hit: prefer [`has_reached`](Self::has_reached).
    pub fn now(&self) -> Time {
        self.age.get();
        self.now
    }

    /// How often this node has served the entry before. A rule that calls this runs on every hit, so test the age first.
    ///
    /// # Panics
    ///
    /// Unless the cache has [`count_hits`](crate::Cache::count_hits).
    #[track_caller]
    pub fn hits(&self) -> u64 {
        self.age.get();
        self.hits.expect("hits are not counted; add `.count_hits()` to the cache")
    }
}

/// How long ago a value was stored. Compare it with a [`Duration`]: `entry.age > minutes(5)`.
///
/// A rule cannot change its answer before the age reaches the next duration that it was compared
/// with. The host is told that moment, and serves hits without calling the policy until then.
#[derive(Debug)]
pub struct Age {
    value: Duration,
    next_threshold: Cell<Duration>,
}

impl Age {
    pub(crate) fn new(value: Duration) -> Self {
        Self { value, next_threshold: Cell::new(Duration::MAX) }
    }

    /// The age as a plain duration. A rule that calls this runs on every hit: prefer comparing.
    pub fn get(&self) -> Duration {
        self.next_threshold.set(self.value);
        self.value
    }

    pub(crate) fn next_threshold(&self) -> Duration {
        self.next_threshold.get()
    }

    fn compare(&self, threshold: Duration) -> Ordering {
        if threshold >= self.value {
            self.next_threshold.set(self.next_threshold.get().min(threshold));
        }
        self.value.cmp(&threshold)
    }
}

impl PartialEq<Duration> for Age {
    fn eq(&self, threshold: &Duration) -> bool {
        self.compare(*threshold).is_eq()
    }
}

impl PartialOrd<Duration> for Age {
    fn partial_cmp(&self, threshold: &Duration) -> Option<Ordering> {
        Some(self.compare(*threshold))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::seconds;

    #[test]
    fn the_nearest_threshold_ahead_is_noted() {
        let age = Age::new(seconds(10));
        assert!(age > seconds(5) && age < seconds(60) && age < seconds(30));
        assert_eq!(age.next_threshold(), seconds(30));
    }

    #[test]
    fn reading_the_age_promises_nothing() {
        let age = Age::new(seconds(10));
        assert_eq!(age.get(), seconds(10));
        assert!(age < seconds(30));
        assert_eq!(age.next_threshold(), seconds(10));
    }
}
