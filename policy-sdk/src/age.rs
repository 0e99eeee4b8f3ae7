//! The age of an entry, which notes what it is compared with.

use std::cell::Cell;
use std::cmp::Ordering;
use std::time::Duration;

/// What a refresh rule knows of a cached entry, besides its value.
#[derive(Debug)]
#[non_exhaustive]
pub struct Entry<'a, K> {
    /// The entry's key.
    pub key: &'a K,
    /// How long ago the value was stored.
    pub age: Age,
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
