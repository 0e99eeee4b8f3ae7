//! Connects a [`Policy`] to the WIT world. `#[policy]` is the only user.

mod describe;
mod hooks;
mod logger;

use std::cell::OnceCell;
use std::marker::PhantomData;

use bindings::exports::larder::policy::rules as wit;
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

pub trait Module {
    fn policy(settings: &str) -> Result<Policy, String>;
}

pub struct Exports<M>(PhantomData<M>);

thread_local!(static POLICY: OnceCell<Policy> = const { OnceCell::new() });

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

fn whole_millis(duration: std::time::Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}
