//! Declaring one cache.

use std::time::Duration;

use crate::codec::Codec;
use crate::shape::Shape;
use crate::spec::{Declaration, MissPolicy, Setting};
use crate::storage::Storage;
use crate::{Entry, Failure, Key, Refresh, SingleFlight};

type ValueHook<K, T> = Box<dyn Fn(&K, &<K as Key>::Value) -> T>;
type RefreshRule<K> = Box<dyn Fn(&<K as Key>::Value, &Entry<K>) -> Refresh>;
type Extractor<K> = Box<dyn Fn(&<K as Key>::Value) -> Option<String>>;
type Fallback<K> = Box<dyn Fn(&K, Option<&Failure>) -> Option<<K as Key>::Value>>;

/// One cache and its rules. Start with [`Key::cache`].
///
/// Times and limits set here are defaults: the operator's `[caches.NAME]` table overrides them.
pub struct Cache<K: Key> {
    pub(crate) declaration: Declaration,
    pub(crate) predicates: Vec<ValueHook<K, bool>>,
    pub(crate) lifetime: Option<ValueHook<K, Option<Duration>>>,
    pub(crate) taggers: Vec<ValueHook<K, Vec<String>>>,
    pub(crate) refresh_rules: Vec<RefreshRule<K>>,
    pub(crate) extractors: Vec<Extractor<K>>,
    pub(crate) fallback: Option<Fallback<K>>,
}

impl<K: Key> Cache<K> {
    pub(crate) fn new() -> Self {
        Self {
            declaration: Declaration {
                plan: K::Shape::automatic_plan(K::Codec::kind()),
                miss_policy: MissPolicy::Load,
                settings: Vec::new(),
                global: false,
                depends_on: Vec::new(),
                miss_clears_dependents: false,
                indexes: Vec::new(),
                key_version: None,
            },
            predicates: Vec::new(),
            lifetime: None,
            taggers: Vec::new(),
            refresh_rules: Vec::new(),
            extractors: Vec::new(),
            fallback: None,
        }
    }

    /// Stores a value only if `predicate` holds. The caller gets the value either way.
    pub fn cache_if(self, predicate: impl Fn(&K::Value) -> bool + 'static) -> Self {
        self.store_result_if(move |_, value| predicate(value))
    }

    /// Like [`cache_if`](Self::cache_if), and sees the key too. Of several, all must hold.
    pub fn store_result_if(mut self, predicate: impl Fn(&K, &K::Value) -> bool + 'static) -> Self {
        self.predicates.push(Box::new(predicate));
        self
    }

    /// Computes each entry's lifetime, in place of the policy's `expire_after_write`, which still
    /// serves for `None`. An `expire_after_write` in the operator's `[caches.NAME]` caps it.
    pub fn lifetime(mut self, of: impl Fn(&K, &K::Value) -> Option<Duration> + 'static) -> Self {
        self.lifetime = Some(Box::new(of));
        self
    }

    /// Tags each entry, so that one invalidation can reach related entries in any cache.
    pub fn tags(mut self, of: impl Fn(&K, &K::Value) -> Vec<String> + 'static) -> Self {
        self.taggers.push(Box::new(of));
        self
    }

    /// Reloads on a hit for which `stale` holds, and answers with the new value, or with the
    /// previous one if the load fails. Of several refresh rules, the first that holds decides.
    pub fn refresh_if(self, stale: impl Fn(&K::Value, &Entry<K>) -> bool + 'static) -> Self {
        self.refresh_rule(Refresh::InForeground, stale)
    }

    /// Reloads on a hit for which `stale` holds, and answers with the previous value at once.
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

    /// Answers with `fallback` when a load fails or times out. A fallback is never stored.
    /// A cache has one miss policy: this replaces [`load_in_background`](Self::load_in_background).
    pub fn fallback_on_failure(
        mut self,
        fallback: impl Fn(&K, &Failure) -> K::Value + 'static,
    ) -> Self {
        self.declaration.miss_policy = MissPolicy::FallbackOnFailure;
        self.fallback = Some(Box::new(move |key, failure| Some(fallback(key, failure?))));
        self
    }

    /// Answers a miss with `fallback` at once, and loads in the background.
    pub fn load_in_background(mut self, fallback: impl Fn(&K) -> K::Value + 'static) -> Self {
        self.declaration.miss_policy = MissPolicy::LoadInBackground;
        self.fallback = Some(Box::new(move |key, _| Some(fallback(key))));
        self
    }

    /// Overrides the automatic [storage plan](crate::storage).
    pub fn storage(mut self, storage: impl Storage<K>) -> Self {
        self.declaration.plan = storage.plan();
        self
    }

    /// Shares this cache with other services on the same Redis.
    pub fn global(mut self) -> Self {
        self.declaration.global = true;
        self
    }

    /// Clears this cache on any write or invalidation in the cache of `Source`.
    pub fn depends_on<Source: Key>(mut self) -> Self {
        self.declaration.depends_on.push(Source::CACHE.to_owned());
        self
    }

    /// Loading a missing entry also clears the caches that depend on this one. It suits a source
    /// that other programs add to unannounced.
    pub fn clear_dependents_on_miss(mut self) -> Self {
        self.declaration.miss_clears_dependents = true;
        self
    }

    /// Lets an entry be read by another key that is unique in its partition, as `entry?NAME=…`.
    /// Returning `None` leaves a value out, which makes a filtered index.
    ///
    /// A database origin is searched by the column of this name, so the key must be that column's text.
    pub fn unique_index(
        mut self,
        name: &str,
        key_of: impl Fn(&K::Value) -> Option<String> + 'static,
    ) -> Self {
        self.declaration.indexes.push(name.to_owned());
        self.extractors.push(Box::new(key_of));
        self
    }

    /// Keeps entries warm across builds of a policy with key hooks. Raise it when a hook changes.
    pub fn key_version(mut self, version: u32) -> Self {
        self.declaration.key_version = Some(version);
        self
    }

    /// Expires an entry this long after it was stored.
    pub fn expire_after_write(self, lifetime: Duration) -> Self {
        self.with(Setting::ExpireAfterWrite(lifetime))
    }

    /// Expires an entry that nobody has read for this long.
    pub fn expire_after_access(self, idle: Duration) -> Self {
        self.with(Setting::ExpireAfterAccess(idle))
    }

    /// Shortens each lifetime by a random share of up to `percent`, so that entries stored
    /// together do not expire together.
    pub fn expiry_jitter(self, percent: u8) -> Self {
        self.with(Setting::ExpiryJitter(percent))
    }

    /// Reloads in the background on a hit this close to expiry, so that hot entries never miss.
    pub fn early_refresh(self, window: Duration) -> Self {
        self.with(Setting::EarlyRefresh(window))
    }

    /// Lets a value stand in for a failed load, for this long past its expiry.
    pub fn stale_on_failure(self, window: Duration) -> Self {
        self.with(Setting::StaleOnFailure(window))
    }

    /// Lets a value stand in for a load that timed out, for this long past its expiry.
    pub fn stale_on_timeout(self, window: Duration) -> Self {
        self.with(Setting::StaleOnTimeout(window))
    }

    /// Remembers for this long that the origin has no value for a key.
    pub fn remember_absence(self, lifetime: Duration) -> Self {
        self.with(Setting::RememberAbsence(lifetime))
    }

    /// Gives up on a load after this long.
    pub fn load_timeout(self, timeout: Duration) -> Self {
        self.with(Setting::LoadTimeout(timeout))
    }

    /// Runs at most this many loads at once on each node.
    pub fn max_concurrent_loads(self, limit: u32) -> Self {
        self.with(Setting::MaxConcurrentLoads(limit))
    }

    /// Keeps at most this many entries in each node's memory.
    pub fn max_entries(self, limit: u64) -> Self {
        self.with(Setting::MaxEntries(limit))
    }

    /// Chooses who shares one load of a key.
    pub fn single_flight(self, scope: SingleFlight) -> Self {
        self.with(Setting::SingleFlight(scope))
    }

    fn with(mut self, setting: Setting) -> Self {
        self.declaration.settings.push(setting);
        self
    }
}
