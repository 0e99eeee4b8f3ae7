//! The caches of one module.

use crate::{Cache, Key};

#[cfg(any(target_arch = "wasm32", test))]
use crate::guest::Hooks as AnyCache;
#[cfg(not(any(target_arch = "wasm32", test)))]
use std::any::Any as AnyCache;

/// The caches that one module declares. Return it from the function marked `#[policy]`.
#[derive(Default)]
pub struct Policy {
    pub(crate) caches: Vec<Box<dyn AnyCache>>,
}

impl Policy {
    /// A policy with no caches yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a cache.
    #[must_use]
    pub fn cache<K: Key>(mut self, cache: Cache<K>) -> Self {
        self.caches.push(Box::new(cache));
        self
    }

    /// The cache of `K`, so that a test can ask what its rules decide.
    ///
    /// # Panics
    ///
    /// If the policy does not declare it.
    #[track_caller]
    pub fn rules<K: Key>(&self) -> &Cache<K> {
        let mut caches = self.caches.iter().map(|cache| -> &dyn std::any::Any { &**cache });
        match caches.find_map(|cache| cache.downcast_ref()) {
            Some(cache) => cache,
            None => panic!("the policy does not declare `{}`: add it with `.cache(…)`", K::CACHE),
        }
    }
}
