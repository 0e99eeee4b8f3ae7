//! What a store rule can see besides the value.

use std::ops::Deref;
use std::time::Duration;

use crate::{CacheControl, Key, Time};

/// Why a value is being judged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// Nothing was cached.
    Load,
    /// An earlier entry is being loaded again.
    Refresh,
    /// A caller has written it.
    Write,
}

/// How a value came to be judged. The host gives these, and a test builds them:
///
/// ```
/// # use larder_sdk::prelude::*;
/// let facts = Facts::load().taking(millis(120)).with_header("Cache-Control", "max-age=60");
/// assert_eq!(facts.cache_control().max_age, Some(minutes(1)));
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Facts {
    /// The time.
    pub now: Time,
    /// Whether it is a load, a refresh or a write.
    pub cause: Cause,
    /// The status of an HTTP origin's answer.
    pub status: Option<u16>,
    /// How long the load took. None for a write.
    pub took: Option<Duration>,
    pub(crate) headers: Vec<(String, String)>,
    /// The headers that may be asked for. None allows any.
    pub(crate) named_headers: Option<Vec<String>>,
}

impl Facts {
    fn new(cause: Cause) -> Self {
        let took = (cause != Cause::Write).then_some(Duration::ZERO);
        let now = Time::from_unix_millis(0);
        Self { now, cause, status: None, took, headers: Vec::new(), named_headers: None }
    }

    /// A load that took no time, at the start of 1970.
    pub fn load() -> Self {
        Self::new(Cause::Load)
    }

    /// Likewise a refresh.
    pub fn refresh() -> Self {
        Self::new(Cause::Refresh)
    }

    /// Likewise a write.
    pub fn write() -> Self {
        Self::new(Cause::Write)
    }

    /// At another time.
    #[must_use]
    pub fn at(self, now: Time) -> Self {
        Self { now, ..self }
    }

    /// With a load that took this long.
    #[must_use]
    pub fn taking(self, took: Duration) -> Self {
        Self { took: Some(took), ..self }
    }

    /// With the origin's status.
    #[must_use]
    pub fn with_status(self, status: u16) -> Self {
        Self { status: Some(status), ..self }
    }

    /// With one of the origin's headers.
    #[must_use]
    pub fn with_header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.to_owned(), value.to_owned()));
        self
    }

    /// A header of the origin's answer, or of the request that writes the value or fills its lease.
    ///
    /// # Panics
    ///
    /// Unless the cache has named it with [`Cache::headers`](crate::Cache::headers).
    #[track_caller]
    pub fn header(&self, name: &str) -> Option<&str> {
        let is_it = |known: &str| known.eq_ignore_ascii_case(name);
        let is_named =
            self.named_headers.as_ref().is_none_or(|all| all.iter().any(|known| is_it(known)));
        assert!(
            is_named || is_it("cache-control") || is_it("age"),
            "name the header first: `.headers([{name:?}])`"
        );
        self.headers.iter().find(|(known, _)| is_it(known)).map(|(_, value)| value.as_str())
    }

    /// What `Cache-Control` and `Age` say. With neither, it says nothing.
    pub fn cache_control(&self) -> CacheControl {
        CacheControl::parse(self.header("cache-control").unwrap_or_default(), self.header("age"))
    }
}

/// A value that is to be judged. It stands for its [`Facts`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Candidate<'a, K: Key, V = <K as Key>::Value> {
    /// Its key.
    pub key: &'a K,
    /// As it would be stored, after any rewriting.
    pub value: &'a V,
    pub(crate) facts: &'a Facts,
}

impl<K: Key, V> Deref for Candidate<'_, K, V> {
    type Target = Facts;

    fn deref(&self) -> &Facts {
        self.facts
    }
}

/// The value that is cached now, though it may have expired.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Previous<V> {
    /// As it was stored.
    pub value: V,
    /// How long ago it was stored.
    pub age: Duration,
    /// From its storing to its expiry. [`Duration::MAX`] is for ever.
    pub lifetime: Duration,
}

impl<V> Previous<V> {
    /// One that was stored just now, for this long.
    pub fn new(value: V, lifetime: Duration) -> Self {
        Self { value, age: Duration::ZERO, lifetime }
    }

    /// At another age.
    #[must_use]
    pub fn aged(self, age: Duration) -> Self {
        Self { age, ..self }
    }
}
