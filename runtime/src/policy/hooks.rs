//! A loaded policy, and the calls to its hooks.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use smol_str::SmolStr;
use wasmtime::Store;

use super::bindings::wit;
use super::instance::{Blueprint, Fault, Guest, Instance, one_line};
use super::memo::Memo;
use super::suspension::{self, Suspension};
use crate::model::{CacheSpec, Hook, HookError, Key, LoadError, Region, Value};

/// Linear memory never shrinks, so an instance that a large value has stretched is not kept.
const MAX_IDLE_MEMORY: usize = 16 << 20;
const MAX_IDLE_INSTANCES: usize = 64;
const MAX_TAGS: usize = 256;

pub struct Policy {
    blueprint: Blueprint,
    /// The SHA-256 of the module's file, in hexadecimal.
    pub digest: String,
    /// Tells this module with these settings from any other.
    pub version: String,
    pub caches: Vec<Arc<CacheSpec>>,
    idle: Mutex<Vec<Instance>>,
    normalized: Memo,
    /// By cache, then by hook.
    suspensions: Vec<[Suspension; 5]>,
}

pub struct Admission {
    pub store: bool,
    pub lifetime: Option<Duration>,
    pub tags: Vec<Region>,
}

impl Admission {
    /// For a cache with no store hook.
    pub const UNJUDGED: Self = Self { store: true, lifetime: None, tags: Vec::new() };
}

pub enum Freshness {
    FreshUntilAge(Duration),
    RefreshInForeground,
    RefreshInBackground,
}

impl Policy {
    pub(super) fn new(
        blueprint: Blueprint,
        digest: String,
        version: String,
        caches: Vec<Arc<CacheSpec>>,
    ) -> Self {
        let suspensions = caches.iter().map(|_| Default::default()).collect();
        Self {
            blueprint,
            digest,
            version,
            caches,
            idle: Mutex::default(),
            normalized: Memo::new(),
            suspensions,
        }
    }

    /// The module's file name.
    pub fn name(&self) -> &str {
        &self.blueprint.name
    }

    /// The part's new text or, in the inner error, the policy's reason to refuse it.
    pub fn normalize(
        &self,
        cache: &CacheSpec,
        part: usize,
        text: &str,
    ) -> Result<Result<SmolStr, String>, HookError> {
        let normalized = self.call(cache, Hook::Key, text.len(), |rules, store| {
            rules.call_normalize(store, cache.index, part as u32, text).map(Ok)
        })?;
        let remember =
            |new: &SmolStr| self.normalized.insert((cache.index, part), text, new.clone());
        Ok(normalized.map(SmolStr::from).inspect(remember).map_err(|why| one_line(&why)))
    }

    /// What [`normalize`](Self::normalize) has lately made of this text.
    pub fn recall_normalized(&self, cache: &CacheSpec, part: usize, text: &str) -> Option<SmolStr> {
        self.normalized.get((cache.index, part), text)
    }

    pub fn admit(
        &self,
        cache: &CacheSpec,
        key: &Key,
        value: &Value,
    ) -> Result<Admission, HookError> {
        let (key, value) = (parts(cache, key), value.bytes.to_vec());
        let wit::Admission { store, lifetime_ms, tags } =
            self.call(cache, Hook::Store, value.len(), |rules, store| {
                rules.call_admit(store, cache.index, &key, &value)
            })?;
        let max_size = self.blueprint.limits.max_key_size;
        if tags.len() > MAX_TAGS || tags.iter().any(|tag| tag.len() > max_size) {
            let cause = format!("a value may have {MAX_TAGS} tags of up to {max_size} bytes each");
            return Err(self.failure(cache, Hook::Store, cause));
        }
        let tags = tags.iter().map(|tag| Region::tag(tag)).collect();
        Ok(Admission { store, lifetime: lifetime_ms.map(Duration::from_millis), tags })
    }

    pub fn refresh(
        &self,
        cache: &CacheSpec,
        key: &Key,
        value: &Value,
        age: Duration,
    ) -> Result<Freshness, HookError> {
        let (key, value) = (parts(cache, key), value.bytes.to_vec());
        let freshness = self.call(cache, Hook::Refresh, value.len(), |rules, store| {
            rules.call_refresh(store, cache.index, &key, &value, age.as_millis() as u64)
        })?;
        Ok(match freshness {
            wit::Freshness::FreshUntilAgeMs(age) => {
                Freshness::FreshUntilAge(Duration::from_millis(age))
            }
            wit::Freshness::RefreshInForeground => Freshness::RefreshInForeground,
            wit::Freshness::RefreshInBackground => Freshness::RefreshInBackground,
        })
    }

    /// The value's key in each of the cache's indexes.
    pub fn index_keys(
        &self,
        cache: &CacheSpec,
        value: &Value,
    ) -> Result<Vec<Option<String>>, HookError> {
        let value = value.bytes.to_vec();
        self.call(cache, Hook::Index, value.len(), |rules, store| {
            rules.call_index_keys(store, cache.index, &value)
        })
    }

    /// The fallback after this failure or, with none, while the load is still to come.
    pub fn fallback(
        &self,
        cache: &CacheSpec,
        key: &Key,
        failure: Option<&LoadError>,
    ) -> Result<Value, HookError> {
        let cause = match failure {
            None => wit::FallbackCause::Pending,
            Some(LoadError::TimedOut(_)) => wit::FallbackCause::TimedOut,
            Some(failure) => wit::FallbackCause::Failed(failure.to_string()),
        };
        let bytes = self.call(cache, Hook::Fallback, 0, |rules, store| {
            rules.call_fallback(store, cache.index, &parts(cache, key), &cause)
        })?;
        let value = cache.check_value(&bytes, &self.blueprint.limits);
        value.map_err(|error| self.failure(cache, Hook::Fallback, error.to_string()))
    }

    pub fn failure(&self, cache: &CacheSpec, hook: Hook, cause: String) -> HookError {
        HookError { policy: self.name().to_owned(), cache: cache.name.clone(), hook, cause }
    }

    fn call<T>(
        &self,
        cache: &CacheSpec,
        hook: Hook,
        input_size: usize,
        call: impl FnOnce(&wit::Guest, &mut Store<Guest>) -> wasmtime::Result<Result<T, String>>,
    ) -> Result<T, HookError> {
        let suspension = &self.suspensions[cache.index as usize][hook as usize];
        let cause = if suspension.is_in_force() {
            format!("it kept timing out, and is suspended for {} s", suspension::PERIOD.as_secs())
        } else {
            match self.on_an_instance(|instance| instance.call(input_size, call)) {
                Ok(Ok(answer)) => return Ok(answer),
                Ok(Err(why)) => one_line(&why),
                Err(fault) => {
                    if matches!(fault, Fault::TimedOut) {
                        suspension.note_timeout();
                    }
                    fault.to_string()
                }
            }
        };
        Err(self.failure(cache, hook, cause))
    }

    fn on_an_instance<T>(
        &self,
        call: impl FnOnce(&mut Instance) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let idle = self.idle.lock().pop();
        let mut instance = idle.map_or_else(|| self.blueprint.instantiate(), Ok)?;
        let answer = call(&mut instance)?;
        let mut idle = self.idle.lock();
        if instance.memory() <= MAX_IDLE_MEMORY && idle.len() < MAX_IDLE_INSTANCES {
            idle.push(instance);
        }
        Ok(answer)
    }
}

fn parts(cache: &CacheSpec, key: &Key) -> wit::Key {
    key.decode(cache.parts.len()).into_iter().map(|part| part.map(String::from)).collect()
}
