//! Rules that a Rust program gives for one call. They run in that program, and not in a policy.

use std::error::Error;
use std::fmt;
use std::time::Duration;

type Predicate<'a, V> = Box<dyn Fn(&V) -> bool + Send + Sync + 'a>;
type RefreshRule<'a, V> = Box<dyn Fn(&V, Duration) -> bool + Send + Sync + 'a>;
type Fallback<'a, V> = Box<dyn Fn(&dyn Error) -> V + Send + Sync + 'a>;

/// For `get_or_load_with` in the library and the client. The policy's own rules hold as well.
#[must_use]
pub struct CallRules<'a, V> {
    predicate: Option<Predicate<'a, V>>,
    refresh_rule: Option<RefreshRule<'a, V>>,
    fallback: Option<Fallback<'a, V>>,
}

impl<V> Default for CallRules<'_, V> {
    fn default() -> Self {
        Self { predicate: None, refresh_rule: None, fallback: None }
    }
}

impl<'a, V> CallRules<'a, V> {
    /// No rules yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Stores what this call loads only if `predicate` holds. The caller gets the value either way.
    pub fn cache_if(self, predicate: impl Fn(&V) -> bool + Send + Sync + 'a) -> Self {
        Self { predicate: Some(Box::new(predicate)), ..self }
    }

    /// Loads again if `stale` holds for the cached value and its age. If that fails, the cached value answers.
    pub fn refresh_if(self, stale: impl Fn(&V, Duration) -> bool + Send + Sync + 'a) -> Self {
        Self { refresh_rule: Some(Box::new(stale)), ..self }
    }

    /// Answers with `fallback` when the load fails and nothing stands in. It is never stored.
    pub fn fallback_on_failure(
        self,
        fallback: impl Fn(&dyn Error) -> V + Send + Sync + 'a,
    ) -> Self {
        Self { fallback: Some(Box::new(fallback)), ..self }
    }

    /// Whether this value may be stored.
    pub fn stores(&self, value: &V) -> bool {
        self.predicate.as_ref().is_none_or(|predicate| predicate(value))
    }

    /// Whether this cached value is to be loaded again.
    pub fn refreshes(&self, value: &V, age: Duration) -> bool {
        self.refresh_rule.as_ref().is_some_and(|stale| stale(value, age))
    }

    /// What answers after this failure, if anything does.
    pub fn fallback_for(&self, failure: &dyn Error) -> Option<V> {
        self.fallback.as_ref().map(|fallback| fallback(failure))
    }
}

impl<V> fmt::Debug for CallRules<'_, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_struct("CallRules").finish_non_exhaustive()
    }
}
