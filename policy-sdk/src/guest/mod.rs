//! Connects a [`Policy`] to the WIT world. `#[policy]` is the only user.

mod describe;
mod extension;
mod hooks;
mod logger;

use std::cell::{Cell, OnceCell};
use std::marker::PhantomData;

use bindings::exports::larder::policy::rules as wit;
use extended_bindings::exports::larder::decisions::hooks as extended;
pub(crate) use hooks::Hooks;

use crate::Policy;

#[allow(unsafe_code, reason = "the generated glue moves values across the component boundary")]
pub mod bindings {
    wit_bindgen::generate!({
        path: "wit",
        world: "policy",
        pub_export_macro: true,
        default_bindings_module: "::larder_sdk::guest::bindings",
    });
}

#[allow(unsafe_code, reason = "the generated glue moves values across the component boundary")]
#[allow(clippy::too_many_arguments, reason = "the glue passes each field by itself")]
pub mod extended_bindings {
    wit_bindgen::generate!({
        path: "wit/decisions",
        world: "decisions",
        pub_export_macro: true,
        export_macro_name: "export_extension",
        default_bindings_module: "::larder_sdk::guest::extended_bindings",
    });
}

pub trait Module {
    fn policy(settings: &str) -> Result<Policy, String>;
}

pub struct Exports<M>(PhantomData<M>);

thread_local! {
    static POLICY: OnceCell<Policy> = const { OnceCell::new() };
    static IS_EXTENDED: Cell<bool> = const { Cell::new(false) };
}

impl<M: Module> Exports<M> {
    fn with_policy<T>(call: impl FnOnce(&Policy) -> T) -> T {
        POLICY.with(|policy| call(policy.get_or_init(Policy::new)))
    }

    fn with_cache<T>(
        index: u32,
        call: impl FnOnce(&dyn Hooks) -> Result<T, String>,
    ) -> Result<T, String> {
        Self::with_policy(|policy| {
            call(&**policy.caches.get(index as usize).ok_or("no such cache")?)
        })
    }
}

impl<M: Module> wit::Guest for Exports<M> {
    fn configure(settings: String) -> Result<(), String> {
        logger::install();
        let policy = M::policy(&settings)?;
        if !IS_EXTENDED.get() && policy.caches.iter().any(|cache| cache.needs_extension()) {
            return Err("its rules need a newer Larder".to_owned());
        }
        POLICY.with(|cell| cell.set(policy)).map_err(|_| "it is configured already".to_owned())
    }

    fn describe() -> Vec<wit::Cache> {
        Self::with_policy(|policy| policy.caches.iter().map(|cache| cache.describe()).collect())
    }

    fn normalize(cache: u32, part: u32, text: String) -> Result<String, String> {
        Self::with_cache(cache, |cache| cache.normalize(part as usize, &text))
    }

    fn admit(cache: u32, key: wit::Key, value: Vec<u8>) -> Result<wit::Admission, String> {
        Self::with_cache(cache, |cache| cache.admit(key, &value))
    }

    fn refresh(
        cache: u32,
        key: wit::Key,
        value: Vec<u8>,
        age_ms: u64,
    ) -> Result<wit::Freshness, String> {
        Self::with_cache(cache, |cache| cache.refresh(key, &value, crate::millis(age_ms)))
    }

    fn index_keys(cache: u32, value: Vec<u8>) -> Result<Vec<Option<String>>, String> {
        Self::with_cache(cache, |cache| cache.index_keys(&value))
    }

    fn fallback(cache: u32, key: wit::Key, cause: wit::FallbackCause) -> Result<Vec<u8>, String> {
        Self::with_cache(cache, |cache| cache.fallback(key, cause))
    }
}

impl<M: Module> extended::Guest for Exports<M> {
    fn enable() {
        IS_EXTENDED.set(true);
    }

    fn describe() -> Vec<extended::Cache> {
        Self::with_policy(|policy| policy.caches.iter().map(|cache| cache.extras()).collect())
    }

    fn normalize_key(cache: u32, key: extended::Key) -> Result<extended::Key, String> {
        Self::with_cache(cache, |cache| cache.normalize_key(key))
    }

    fn decide(
        cache: u32,
        profile: Option<u32>,
        key: extended::Key,
        value: Option<Vec<u8>>,
        facts: extended::Facts,
        previous: Option<extended::Previous>,
    ) -> Result<extended::Decision, String> {
        Self::with_cache(cache, |cache| cache.decide(profile, key, value, facts, previous))
    }

    fn refresh(
        cache: u32,
        profile: Option<u32>,
        key: extended::Key,
        value: Vec<u8>,
        hit: extended::Hit,
    ) -> Result<extended::Freshness, String> {
        Self::with_cache(cache, |cache| cache.refresh_on_hit(profile, key, &value, hit))
    }

    fn fallback(
        cache: u32,
        profile: Option<u32>,
        key: extended::Key,
        cause: extended::FallbackCause,
    ) -> Result<Vec<u8>, String> {
        Self::with_cache(cache, |cache| cache.fallback_under(profile, key, cause))
    }

    fn targets(
        cache: u32,
        key: extended::Key,
        values: Vec<Vec<u8>>,
    ) -> Result<Vec<extended::Target>, String> {
        Self::with_cache(cache, |cache| cache.targets(key, values))
    }
}
