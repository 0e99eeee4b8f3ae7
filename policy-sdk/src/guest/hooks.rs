//! A typed cache, as the host's untyped calls see it.

use std::any::Any;
use std::time::Duration;

use super::extension::ExtendedHooks;
use super::{describe, wit};
use crate::codec::Codec;
use crate::moment::whole_millis;
use crate::{Cache, Failure, Hit, Key, Refresh};

/// Stands for the SDK's own spelling of parts, which no build changes.
const FIXED_KEY_VERSION: u32 = u32::MAX;

pub(crate) trait Hooks: Any + ExtendedHooks {
    fn describe(&self) -> wit::Cache;
    fn normalize(&self, part: usize, text: &str) -> Result<String, String>;
    fn admit(&self, key: wit::Key, value: &[u8]) -> Result<wit::Admission, String>;
    fn refresh(&self, key: wit::Key, value: &[u8], age: Duration)
    -> Result<wit::Freshness, String>;
    fn fallback(&self, key: wit::Key, cause: wit::FallbackCause) -> Result<Vec<u8>, String>;
    fn index_keys(&self, value: &[u8]) -> Result<Vec<Option<String>>, String>;
}

impl<K: Key> Hooks for Cache<K> {
    fn describe(&self) -> wit::Cache {
        let mut hooks = wit::Hooks::empty();
        hooks.set(wit::Hooks::ADMIT, self.usual.has_store_rules());
        hooks.set(wit::Hooks::TAGS, !self.taggers.is_empty());
        hooks.set(wit::Hooks::REFRESH, !self.usual.refresh_rules.is_empty());
        let (parts, mut declaration) = (K::describe(), self.declaration.clone());
        if self.key_hooks.is_empty() && !self.rewrites() && !parts.iter().any(|part| part.may_move)
        {
            declaration.key_version.get_or_insert(FIXED_KEY_VERSION);
        }
        describe::cache(K::CACHE, parts, K::Codec::kind(), hooks, declaration)
    }

    fn normalize(&self, part: usize, text: &str) -> Result<String, String> {
        let hook = K::describe().get(part).and_then(|part| part.hook);
        hook.ok_or("this part has no key hook")?(text)
    }

    fn admit(&self, key: wit::Key, value: &[u8]) -> Result<wit::Admission, String> {
        let (key, value) = (K::read(&mut key.into_iter())?, K::Codec::decode(value)?);
        Ok(wit::Admission {
            store: self.stores(&key, &value),
            lifetime_ms: self.lifetime_of(&key, &value).map(whole_millis),
            tags: self.tags_of(&key, &value),
        })
    }

    fn refresh(
        &self,
        key: wit::Key,
        value: &[u8],
        age: Duration,
    ) -> Result<wit::Freshness, String> {
        let (key, value) = (K::read(&mut key.into_iter())?, K::Codec::decode(value)?);
        Ok(match self.under(None).judge_hit(&key, &value, Hit::aged(age)) {
            (Refresh::No, until) => wit::Freshness::FreshUntilAgeMs(whole_millis(until)),
            (Refresh::InForeground, _) => wit::Freshness::RefreshInForeground,
            (Refresh::InBackground, _) => wit::Freshness::RefreshInBackground,
        })
    }

    fn fallback(&self, key: wit::Key, cause: wit::FallbackCause) -> Result<Vec<u8>, String> {
        let failure = match cause {
            wit::FallbackCause::Pending => None,
            wit::FallbackCause::Failed(message) => Some(Failure::Failed(message)),
            wit::FallbackCause::TimedOut => Some(Failure::TimedOut),
        };
        let value = self.fallback_for(&K::read(&mut key.into_iter())?, failure.as_ref());
        K::Codec::encode(&value.ok_or("this cache has no fallback")?)
    }

    fn index_keys(&self, value: &[u8]) -> Result<Vec<Option<String>>, String> {
        let value = K::Codec::decode(value)?;
        Ok(self.extractors.iter().map(|key_of| key_of(&value)).collect())
    }
}
