//! What a cache's rules decide. The host and a policy's own tests ask the same questions.

use std::time::Duration;

use crate::spec::Declaration;
use crate::{Age, Cache, Entry, Key};

/// Whether a hit reloads its entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refresh {
    /// The value is served as it is.
    No,
    /// The reader waits for the new value.
    InForeground,
    /// The reader gets the previous value at once.
    InBackground,
}

/// Why a load gave no value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Failure {
    /// The origin or loader failed, with this message.
    Failed(String),
    /// `load_timeout` passed.
    TimedOut,
}

impl<K: Key> Cache<K> {
    /// The storage plan, settings and the like.
    pub fn declaration(&self) -> &Declaration {
        &self.declaration
    }

    /// Whether the predicates let this value be stored.
    pub fn stores(&self, key: &K, value: &K::Value) -> bool {
        self.predicates.iter().all(|predicate| predicate(key, value))
    }

    /// The lifetime computed from this value, if any.
    pub fn lifetime_of(&self, key: &K, value: &K::Value) -> Option<Duration> {
        self.lifetime.as_ref()?(key, value)
    }

    /// The tags of this value.
    pub fn tags_of(&self, key: &K, value: &K::Value) -> Vec<String> {
        self.taggers.iter().flat_map(|tagger| tagger(key, value)).collect()
    }

    /// This value's key in the index of this name, if it has one.
    pub fn index_key(&self, index: &str, value: &K::Value) -> Option<String> {
        self.extractors[self.declaration.indexes.iter().position(|name| name == index)?](value)
    }

    /// Whether a hit on this value reloads it, at this age.
    pub fn refresh_at(&self, key: &K, value: &K::Value, age: Duration) -> Refresh {
        self.judge_hit(key, value, age).0
    }

    /// The fallback after this failure or, with `None`, while the load is still to come.
    pub fn fallback_for(&self, key: &K, failure: Option<&Failure>) -> Option<K::Value> {
        self.fallback.as_ref()?(key, failure)
    }

    /// The decision, and the age before which it cannot change.
    pub(crate) fn judge_hit(
        &self,
        key: &K,
        value: &K::Value,
        age: Duration,
    ) -> (Refresh, Duration) {
        let entry = Entry { key, age: Age::new(age) };
        let mut decisions = self.refresh_rules.iter().map(|rule| rule(value, &entry));
        let decision = decisions.find(|&decision| decision != Refresh::No);
        (decision.unwrap_or(Refresh::No), entry.age.next_threshold())
    }
}
