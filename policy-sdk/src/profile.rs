//! The store, miss and refresh rules of a cache, and the other sets of them that a read can choose.

use std::time::Duration;

use crate::spec::MissPolicy;
use crate::{Candidate, Decision, Entry, Failure, Key, Refresh};

pub(crate) type ValueHook<K, T> = Box<dyn Fn(&K, &<K as Key>::Value) -> T>;
type Decider<K, V> = Box<dyn Fn(&Candidate<K, V>) -> Decision>;
type RefreshRule<K> = Box<dyn Fn(&<K as Key>::Value, &Entry<K>) -> Refresh>;
type Fallback<K> = Box<dyn Fn(&K, Option<&Failure>) -> Option<<K as Key>::Value>>;

/// Rules that a read chooses by name. See [`Cache::profile`](crate::Cache::profile).
pub struct Profile<K: Key> {
    pub(crate) predicates: Vec<ValueHook<K, bool>>,
    pub(crate) lifetime: Option<ValueHook<K, Option<Duration>>>,
    pub(crate) deciders: Vec<Decider<K, K::Value>>,
    pub(crate) absence_deciders: Vec<Decider<K, ()>>,
    pub(crate) refresh_rules: Vec<RefreshRule<K>>,
    pub(crate) miss_policy: Option<MissPolicy>,
    pub(crate) fallback: Option<Fallback<K>>,
}

impl<K: Key> Profile<K> {
    pub(crate) fn new() -> Self {
        Self {
            predicates: Vec::new(),
            lifetime: None,
            deciders: Vec::new(),
            absence_deciders: Vec::new(),
            refresh_rules: Vec::new(),
            miss_policy: None,
            fallback: None,
        }
    }

    pub(crate) fn has_store_rules(&self) -> bool {
        !(self.predicates.is_empty()
            && self.lifetime.is_none()
            && self.deciders.is_empty()
            && self.absence_deciders.is_empty())
    }

    /// See [`Cache::cache_if`](crate::Cache::cache_if).
    pub fn cache_if(self, predicate: impl Fn(&K::Value) -> bool + 'static) -> Self {
        self.store_result_if(move |_, value| predicate(value))
    }

    /// See [`Cache::store_result_if`](crate::Cache::store_result_if).
    pub fn store_result_if(mut self, predicate: impl Fn(&K, &K::Value) -> bool + 'static) -> Self {
        self.predicates.push(Box::new(predicate));
        self
    }

    /// See [`Cache::lifetime`](crate::Cache::lifetime).
    pub fn lifetime(mut self, of: impl Fn(&K, &K::Value) -> Option<Duration> + 'static) -> Self {
        self.lifetime = Some(Box::new(of));
        self
    }

    /// See [`Cache::decide`](crate::Cache::decide).
    pub fn decide(mut self, rule: impl Fn(&Candidate<K>) -> Decision + 'static) -> Self {
        self.deciders.push(Box::new(rule));
        self
    }

    /// See [`Cache::decide_absence`](crate::Cache::decide_absence).
    pub fn decide_absence(
        mut self,
        rule: impl Fn(&Candidate<K, ()>) -> Decision + 'static,
    ) -> Self {
        self.absence_deciders.push(Box::new(rule));
        self
    }

    /// See [`Cache::refresh_if`](crate::Cache::refresh_if).
    pub fn refresh_if(self, stale: impl Fn(&K::Value, &Entry<K>) -> bool + 'static) -> Self {
        self.refresh_rule(Refresh::InForeground, stale)
    }

    /// See [`Cache::refresh_in_background_if`](crate::Cache::refresh_in_background_if).
    pub fn refresh_in_background_if(
        self,
        stale: impl Fn(&K::Value, &Entry<K>) -> bool + 'static,
    ) -> Self {
        self.refresh_rule(Refresh::InBackground, stale)
    }

    fn refresh_rule(
        mut self,
        how: Refresh,
        stale: impl Fn(&K::Value, &Entry<K>) -> bool + 'static,
    ) -> Self {
        self.refresh_rules.push(Box::new(
            move |value, entry| if stale(value, entry) { how } else { Refresh::No },
        ));
        self
    }

    /// See [`Cache::fallback_on_failure`](crate::Cache::fallback_on_failure).
    pub fn fallback_on_failure(
        mut self,
        fallback: impl Fn(&K, &Failure) -> K::Value + 'static,
    ) -> Self {
        self.miss_policy = Some(MissPolicy::FallbackOnFailure);
        self.fallback = Some(Box::new(move |key, failure| Some(fallback(key, failure?))));
        self
    }

    /// See [`Cache::load_in_background`](crate::Cache::load_in_background).
    pub fn load_in_background(mut self, fallback: impl Fn(&K) -> K::Value + 'static) -> Self {
        self.miss_policy = Some(MissPolicy::LoadInBackground);
        self.fallback = Some(Box::new(move |key, _| Some(fallback(key))));
        self
    }

    /// A miss waits for its load and reports a failure, whatever fallback the cache has.
    pub fn no_fallback(mut self) -> Self {
        (self.miss_policy, self.fallback) = (Some(MissPolicy::Load), None);
        self
    }
}
