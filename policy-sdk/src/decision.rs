//! What a store rule answers.

use std::time::Duration;

use crate::Time;

/// What becomes of a value. Where rules differ, the one that is later here wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Action {
    /// It is stored.
    Store,
    /// The previous value stays. After a load, that is served and stored anew.
    KeepPrevious,
    /// The caller gets it, and any earlier entry is removed.
    Skip,
}

/// A store rule's answer. What it leaves unsaid is as the cache's settings have it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use]
pub struct Decision {
    /// Whether the value is stored.
    pub action: Action,
    /// In place of `expire_after_write`.
    pub lifetime: Option<Duration>,
    /// When it expires. With a lifetime too, the earlier end counts.
    pub deadline: Option<Time>,
    /// In place of the cache's setting.
    pub stale_on_failure: Option<Duration>,
    /// In place of the cache's setting.
    pub stale_on_timeout: Option<Duration>,
    /// Of loading it again.
    pub cost: Option<u64>,
}

impl Decision {
    fn to(action: Action) -> Self {
        Self {
            action,
            lifetime: None,
            deadline: None,
            stale_on_failure: None,
            stale_on_timeout: None,
            cost: None,
        }
    }

    /// Stores the value.
    pub fn store() -> Self {
        Self::to(Action::Store)
    }

    /// Stores nothing, and removes any earlier entry.
    pub fn skip() -> Self {
        Self::to(Action::Skip)
    }

    /// Stores the value, or else skips it.
    pub fn store_if(is_wanted: bool) -> Self {
        if is_wanted { Self::store() } else { Self::skip() }
    }

    /// Keeps the previous value in place of this one. It is for [`Cache::compare`](crate::Cache::compare).
    pub fn keep_previous() -> Self {
        Self::to(Action::KeepPrevious)
    }

    /// Keeps the previous value, or else stores this one.
    pub fn keep_previous_if(is_better: bool) -> Self {
        if is_better { Self::keep_previous() } else { Self::store() }
    }

    /// Expires it this long from now, which may be up to 100 years. Zero stores nothing.
    pub fn expire_after(self, lifetime: impl Into<Option<Duration>>) -> Self {
        Self { lifetime: lifetime.into(), ..self }
    }

    /// Expires it at this time, which may be up to 100 years ahead. One that has passed stores nothing.
    pub fn expire_at(self, deadline: impl Into<Option<Time>>) -> Self {
        Self { deadline: deadline.into(), ..self }
    }

    /// Lets it stand in for a failed load, for this long past its expiry.
    pub fn stale_on_failure(self, window: Duration) -> Self {
        Self { stale_on_failure: Some(window), ..self }
    }

    /// Lets it stand in for a load that timed out, for this long past its expiry.
    pub fn stale_on_timeout(self, window: Duration) -> Self {
        Self { stale_on_timeout: Some(window), ..self }
    }

    /// Lets it stand in for nothing once it has expired.
    pub fn never_stale(self) -> Self {
        self.stale_on_failure(Duration::ZERO).stale_on_timeout(Duration::ZERO)
    }

    /// Says what loading it again would cost, such as the load's milliseconds. An entry with no cost has 1.
    /// The dearer an entry, the longer it may lie unused before it is evicted.
    pub fn cost(self, cost: u64) -> Self {
        Self { cost: Some(cost), ..self }
    }

    /// What two rules come to: the shorter of each time, and the higher cost.
    pub fn and(self, other: Self) -> Self {
        fn least<T: Ord>(one: Option<T>, other: Option<T>) -> Option<T> {
            one.into_iter().chain(other).min()
        }
        Self {
            action: self.action.max(other.action),
            lifetime: least(self.lifetime, other.lifetime),
            deadline: least(self.deadline, other.deadline),
            stale_on_failure: least(self.stale_on_failure, other.stale_on_failure),
            stale_on_timeout: least(self.stale_on_timeout, other.stale_on_timeout),
            cost: self.cost.max(other.cost),
        }
    }
}

/// All that a cache's rules make of a value.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Judged<V> {
    /// After any rewriting.
    pub value: V,
    /// Of all the rules together.
    pub decision: Decision,
}
