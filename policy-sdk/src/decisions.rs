//! What a cache's rules decide. The host and a policy's own tests ask the same questions.

use std::time::Duration;

use crate::codec::Codec;
use crate::spec::{Declaration, ValueKind};
use crate::{
    Action, Cache, Candidate, Decision, Entry, Facts, Hit, Judged, Key, Previous, Profile, Target,
    days,
};

/// The host takes no longer lifetime.
const LONGEST: Duration = days(100 * 365);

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
        self.under(None).stores(key, value)
    }

    /// The lifetime computed from this value, if any.
    pub fn lifetime_of(&self, key: &K, value: &K::Value) -> Option<Duration> {
        self.usual.lifetime.as_ref()?(key, value)
    }

    /// What all the store rules make of a value, with no previous one.
    pub fn judge(&self, key: &K, value: K::Value, facts: Facts) -> Judged<K::Value> {
        self.under(None).judge(key, value, facts, None)
    }

    /// Likewise where this value is cached.
    pub fn judge_against(
        &self,
        key: &K,
        value: K::Value,
        facts: Facts,
        previous: Previous<K::Value>,
    ) -> Judged<K::Value> {
        self.under(None).judge(key, value, facts, Some(&previous))
    }

    /// What they make of an origin that has no value.
    pub fn judge_absence(&self, key: &K, facts: Facts) -> Decision {
        self.under(None).judge_absence(key, facts)
    }

    /// The tags of this value.
    pub fn tags_of(&self, key: &K, value: &K::Value) -> Vec<String> {
        self.taggers.iter().flat_map(|tagger| tagger(key, value)).collect()
    }

    /// What a change to this key invalidates, given its old and its new value where they are known.
    pub fn targets_of(&self, key: &K, values: &[K::Value]) -> Vec<Target> {
        let by_value = values
            .iter()
            .flat_map(|value| self.value_targets.iter().flat_map(move |of| of(key, value)));
        let mut targets = Vec::new();
        for target in self.key_targets.iter().flat_map(|of| of(key)).chain(by_value) {
            if !targets.contains(&target) {
                targets.push(target);
            }
        }
        targets
    }

    /// This key after the hooks of its parts and of the whole, or why they refuse it.
    pub fn key_of(&self, key: &K) -> Result<K, String> {
        self.key_hooks.iter().try_fold(key.normalized()?, |key, hook| hook(key))
    }

    /// This value's key in the index of this name, if it has one.
    pub fn index_key(&self, index: &str, value: &K::Value) -> Option<String> {
        self.extractors[self.declaration.indexes.iter().position(|name| name == index)?](value)
    }

    /// Whether a hit on this value reloads it, at this age.
    pub fn refresh_at(&self, key: &K, value: &K::Value, age: Duration) -> Refresh {
        self.refresh_on(key, value, Hit::aged(age))
    }

    /// Likewise, for a rule that looks at the time or the number of hits.
    pub fn refresh_on(&self, key: &K, value: &K::Value, hit: Hit) -> Refresh {
        self.under(None).refresh_on(key, value, hit)
    }

    /// The fallback after this failure or, with `None`, while the load is still to come.
    pub fn fallback_for(&self, key: &K, failure: Option<&Failure>) -> Option<K::Value> {
        self.under(None).fallback_for(key, failure)
    }

    /// The rules for a read that chooses this profile.
    ///
    /// # Panics
    ///
    /// If the cache has no such profile.
    #[track_caller]
    pub fn with_profile(&self, name: &str) -> Rules<'_, K> {
        let position = self.profiles.iter().position(|(known, _)| known == name);
        assert!(position.is_some(), "`{}` has no profile `{name}`", K::CACHE);
        self.under(position)
    }

    pub(crate) fn under(&self, profile: Option<usize>) -> Rules<'_, K> {
        let own = profile.and_then(|position| self.profiles.get(position)).map(|(_, own)| own);
        let choose =
            |has: fn(&Profile<K>) -> bool| own.filter(|own| has(own)).unwrap_or(&self.usual);
        Rules {
            cache: self,
            store: choose(Profile::has_store_rules),
            refresh: choose(|own| !own.refresh_rules.is_empty()),
            miss: choose(|own| own.miss_policy.is_some()),
        }
    }
}

/// A cache's rules as one profile has them. Its methods are as [`Cache`]'s.
pub struct Rules<'a, K: Key> {
    cache: &'a Cache<K>,
    pub(crate) store: &'a Profile<K>,
    pub(crate) refresh: &'a Profile<K>,
    pub(crate) miss: &'a Profile<K>,
}

impl<K: Key> Rules<'_, K> {
    /// Whether the predicates let this value be stored.
    pub fn stores(&self, key: &K, value: &K::Value) -> bool {
        self.store.predicates.iter().all(|predicate| predicate(key, value))
    }

    /// What all the store rules make of a value.
    pub fn judge(
        &self,
        key: &K,
        value: K::Value,
        facts: Facts,
        previous: Option<&Previous<K::Value>>,
    ) -> Judged<K::Value> {
        let mut value =
            self.cache.rewriters.iter().fold(value, |value, rewrite| rewrite(key, value));
        if let Some(previous) = previous {
            value = self.cache.mergers.iter().fold(value, |value, merge| merge(value, previous));
        }
        Judged { decision: self.decide(key, &value, facts, previous), value }
    }

    /// For a value that is as it would be stored.
    pub(crate) fn decide(
        &self,
        key: &K,
        value: &K::Value,
        facts: Facts,
        previous: Option<&Previous<K::Value>>,
    ) -> Decision {
        let facts = &self.limited(facts);
        let candidate = Candidate { key, value, facts };
        let lifetime = self.store.lifetime.as_ref().and_then(|of| of(key, value));
        let plain = Decision::store_if(self.stores(key, value))
            .expire_after(lifetime.map(|time| time.min(LONGEST)));
        let alone =
            self.store.deciders.iter().map(|rule| rule(&candidate)).fold(plain, Decision::and);
        match previous {
            Some(previous) => self
                .cache
                .comparers
                .iter()
                .map(|rule| rule(&candidate, previous))
                .fold(alone, Decision::and),
            None if alone.action == Action::KeepPrevious => {
                Decision { action: Action::Skip, ..alone }
            }
            None => alone,
        }
    }

    /// What they make of an origin that has no value. The predicates see it as `null`, if the value's type has that.
    pub fn judge_absence(&self, key: &K, facts: Facts) -> Decision {
        let null =
            (K::Codec::kind() == ValueKind::Json).then(|| K::Codec::decode(b"null").ok()).flatten();
        let plain = Decision::store_if(null.is_none_or(|null| self.stores(key, &null)));
        let candidate = Candidate { key, value: &(), facts: &self.limited(facts) };
        self.store.absence_deciders.iter().map(|rule| rule(&candidate)).fold(plain, Decision::and)
    }

    /// Whether a hit on this value reloads it.
    pub fn refresh_on(&self, key: &K, value: &K::Value, hit: Hit) -> Refresh {
        self.judge_hit(key, value, hit).0
    }

    /// The fallback after this failure or, with `None`, while the load is still to come.
    pub fn fallback_for(&self, key: &K, failure: Option<&Failure>) -> Option<K::Value> {
        self.miss.fallback.as_ref()?(key, failure)
    }

    /// The decision, and the age before which it cannot change.
    pub(crate) fn judge_hit(&self, key: &K, value: &K::Value, hit: Hit) -> (Refresh, Duration) {
        let entry = Entry::new(key, hit, self.cache.declaration.counts_hits);
        let mut decisions = self.refresh.refresh_rules.iter().map(|rule| rule(value, &entry));
        let decision = decisions.find(|&decision| decision != Refresh::No);
        (decision.unwrap_or(Refresh::No), entry.age.next_threshold())
    }

    /// A test then sees no more headers than the host would give.
    fn limited(&self, facts: Facts) -> Facts {
        Facts { named_headers: Some(self.cache.declaration.headers.clone()), ..facts }
    }
}
