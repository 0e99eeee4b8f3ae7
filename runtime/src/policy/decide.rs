//! Asking a policy about a value or a hit, by `larder:decisions` or else by the older `larder:policy`.

use std::time::Duration;

use larder_sdk::{Selector, Target};

use super::bindings::{extended, wit};
use super::hooks::{Policy, parts};
use crate::model::{
    CacheSpec, Cause, Cost, Entry, Facts, Hook, HookError, Key, LONGEST, LoadError, Notes, Region,
    Skew, Timestamp, Value, ValueKind,
};

const MAX_TAGS: usize = 256;
const MAX_TARGETS: usize = 256;

/// All that a store hook may see besides the key, the value and the time.
#[derive(Clone, Debug, Default)]
pub struct Circumstances {
    pub cause: Cause,
    pub facts: Facts,
    /// It has a value.
    pub previous: Option<Entry>,
    /// The value has been stored before, and so has had its replacement.
    pub is_rewritten: bool,
}

/// What becomes of a value.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Action {
    #[default]
    Store,
    Skip,
    KeepPrevious,
}

/// A store hook's answer. The default is that of a cache with no such hook.
#[derive(Default)]
pub struct Admission {
    pub action: Action,
    pub replacement: Option<Value>,
    pub lifetime: Option<Duration>,
    pub deadline: Option<Timestamp>,
    pub notes: Notes,
    pub tags: Vec<Region>,
}

/// A hit, as a refresh hook sees it.
#[derive(Clone, Copy)]
pub struct Hit {
    /// In the shared time.
    pub now: Timestamp,
    pub age: Duration,
    pub hits: u64,
}

/// A refresh hook's answer.
pub enum Freshness {
    FreshUntilAge(Duration),
    RefreshInForeground,
    RefreshInBackground,
}

impl Policy {
    /// With no value, it judges an absence.
    pub fn decide(
        &self,
        cache: &CacheSpec,
        key: &Key,
        value: Option<&Value>,
        (now, skew): (Timestamp, Skew),
        circumstances: &Circumstances,
    ) -> Result<Admission, HookError> {
        let (key, bytes) = (parts(cache, key), value.map(|value| value.bytes.to_vec()));
        let previous = circumstances
            .previous
            .as_ref()
            .filter(|_| cache.hooks.sees_previous)
            .and_then(|entry| previous(entry, now));
        let size = bytes.as_ref().map_or(0, Vec::len)
            + previous.as_ref().map_or(0, |previous| previous.value.len());
        let decision = self.call(cache, Hook::Store, size, |exports, store| {
            match (&exports.extended, &bytes) {
                (Some(hooks), _) => {
                    let facts = facts(cache, skew.outward(now), circumstances);
                    hooks.call_decide(
                        store,
                        cache.index,
                        cache.profile,
                        &key,
                        bytes.as_ref(),
                        &facts,
                        previous.as_ref(),
                    )
                }
                (None, Some(bytes)) => {
                    Ok(exports.rules.call_admit(store, cache.index, &key, bytes)?.map(as_decision))
                }
                // Its predicates see an absence as null, if they can read that.
                (None, None) => {
                    let null = (cache.value_kind == ValueKind::Json).then(|| {
                        exports.rules.call_admit(store, cache.index, &key, &b"null".to_vec())
                    });
                    let store = null
                        .transpose()?
                        .and_then(Result::ok)
                        .is_none_or(|admission| admission.store);
                    Ok(Ok(as_decision(wit::Admission {
                        store,
                        lifetime_ms: None,
                        tags: Vec::new(),
                    })))
                }
            }
        })?;
        let admission = self
            .checked(cache, decision, skew.outward(now))
            .map_err(|why| self.failure(cache, Hook::Store, why))?;
        Ok(Admission {
            deadline: admission.deadline.map(|deadline| skew.inward(deadline)),
            ..admission
        })
    }

    fn checked(
        &self,
        cache: &CacheSpec,
        decision: extended::Decision,
        now: Timestamp,
    ) -> Result<Admission, String> {
        let extended::Decision {
            action,
            replacement,
            lifetime,
            deadline,
            stale_on_failure,
            stale_on_timeout,
            cost,
            tags,
        } = decision;
        let max_size = self.limits().max_key_size;
        if tags.len() > MAX_TAGS || tags.iter().any(|tag| tag.len() > max_size) {
            return Err(format!("a value may have {MAX_TAGS} tags of up to {max_size} bytes each"));
        }
        let [lifetime, stale_on_failure, stale_on_timeout] =
            [lifetime, stale_on_failure, stale_on_timeout]
                .map(|time| time.map(Duration::from_millis));
        let deadline = deadline.map(Timestamp);
        if [lifetime, stale_on_failure, stale_on_timeout, deadline.map(|end| end.since(now))]
            .into_iter()
            .max()
            > Some(Some(LONGEST))
        {
            return Err(
                "a lifetime, deadline or stale window may reach 100 years ahead; check its unit"
                    .to_owned(),
            );
        }
        if replacement.is_some() && !cache.hooks.rewrites {
            return Err("it replaced a value, and has not declared `rewrites`".to_owned());
        }
        let replacement =
            replacement.map(|bytes| cache.check_value(&bytes, self.limits())).transpose();
        Ok(Admission {
            action: match action {
                extended::Action::Store => Action::Store,
                extended::Action::Skip => Action::Skip,
                extended::Action::KeepPrevious => Action::KeepPrevious,
            },
            replacement: replacement
                .map_err(|error| format!("its replacement is refused: {error}"))?,
            lifetime,
            deadline,
            notes: Notes {
                stale_on_failure,
                stale_on_timeout,
                latest: deadline,
                cost: cost.map(Cost::of).unwrap_or_default(),
                ..Notes::default()
            },
            tags: tags.iter().map(|tag| Region::tag(tag)).collect(),
        })
    }

    pub fn refresh(
        &self,
        cache: &CacheSpec,
        key: &Key,
        value: &Value,
        hit: Hit,
    ) -> Result<Freshness, HookError> {
        let (key, value, age) =
            (parts(cache, key), value.bytes.to_vec(), hit.age.as_millis() as u64);
        let until = |age| Freshness::FreshUntilAge(Duration::from_millis(age));
        self.call(cache, Hook::Refresh, value.len(), |exports, store| {
            let Some(hooks) = &exports.extended else {
                return Ok(exports.rules.call_refresh(store, cache.index, &key, &value, age)?.map(
                    |freshness| match freshness {
                        wit::Freshness::FreshUntilAgeMs(age) => until(age),
                        wit::Freshness::RefreshInForeground => Freshness::RefreshInForeground,
                        wit::Freshness::RefreshInBackground => Freshness::RefreshInBackground,
                    },
                ));
            };
            let hit = extended::Hit { now: hit.now.0, age, hits: hit.hits };
            Ok(hooks.call_refresh(store, cache.index, cache.profile, &key, &value, hit)?.map(
                |freshness| match freshness {
                    extended::Freshness::FreshUntilAge(age) => until(age),
                    extended::Freshness::RefreshInForeground => Freshness::RefreshInForeground,
                    extended::Freshness::RefreshInBackground => Freshness::RefreshInBackground,
                },
            ))
        })
    }

    /// The fallback after this failure or, with none, while the load is still to come.
    pub fn fallback(
        &self,
        cache: &CacheSpec,
        key: &Key,
        failure: Option<&LoadError>,
    ) -> Result<Value, HookError> {
        let (cause, older_cause) = match failure {
            None => (extended::FallbackCause::Pending, wit::FallbackCause::Pending),
            Some(LoadError::TimedOut(_)) => {
                (extended::FallbackCause::TimedOut, wit::FallbackCause::TimedOut)
            }
            Some(failure) => (
                extended::FallbackCause::Failed(failure.to_string()),
                wit::FallbackCause::Failed(failure.to_string()),
            ),
        };
        let key = parts(cache, key);
        let bytes =
            self.call(cache, Hook::Fallback, 0, |exports, store| match &exports.extended {
                Some(hooks) => hooks.call_fallback(store, cache.index, cache.profile, &key, &cause),
                None => exports.rules.call_fallback(store, cache.index, &key, &older_cause),
            })?;
        let value = cache.check_value(&bytes, self.limits());
        value.map_err(|error| self.failure(cache, Hook::Fallback, error.to_string()))
    }

    /// What a change to this key outdates. `values` are its old and its new, where they are known.
    pub fn targets(
        &self,
        cache: &CacheSpec,
        key: &Key,
        values: &[Value],
    ) -> Result<Vec<Target>, HookError> {
        let (key, values) =
            (parts(cache, key), Vec::from_iter(values.iter().map(|value| value.bytes.to_vec())));
        let targets = self.call(
            cache,
            Hook::Targets,
            values.iter().map(Vec::len).sum(),
            |exports, store| exports.extension()?.call_targets(store, cache.index, &key, &values),
        )?;
        if targets.len() > MAX_TARGETS {
            return Err(self.failure(
                cache,
                Hook::Targets,
                format!("a change may have {MAX_TARGETS} targets"),
            ));
        }
        Ok(targets.into_iter().map(target).collect())
    }
}

fn previous(entry: &Entry, now: Timestamp) -> Option<extended::Previous> {
    let since_written = |time: Timestamp| time.0.saturating_sub(entry.written().0);
    Some(extended::Previous {
        value: entry.value.as_ref()?.bytes.to_vec(),
        age: since_written(now),
        lifetime: (entry.expires() != Timestamp::NEVER).then(|| since_written(entry.expires())),
    })
}

fn facts(cache: &CacheSpec, now: Timestamp, circumstances: &Circumstances) -> extended::Facts {
    let Facts { status, headers, took } = &circumstances.facts;
    extended::Facts {
        now: now.0,
        cause: match circumstances.cause {
            Cause::Load => extended::Cause::Load,
            Cause::Refresh => extended::Cause::Refresh,
            Cause::Write => extended::Cause::Write,
        },
        status: *status,
        headers: headers.0.iter().filter(|(name, _)| cache.shows_header(name)).cloned().collect(),
        took: took.map(|took| took.as_millis() as u64),
        is_rewritten: circumstances.is_rewritten,
    }
}

/// The older interface has no limit on a lifetime, so one past it is cut.
fn as_decision(wit::Admission { store, lifetime_ms, tags }: wit::Admission) -> extended::Decision {
    extended::Decision {
        action: if store { extended::Action::Store } else { extended::Action::Skip },
        replacement: None,
        lifetime: lifetime_ms.map(|lifetime| lifetime.min(LONGEST.as_millis() as u64)),
        deadline: None,
        stale_on_failure: None,
        stale_on_timeout: None,
        cost: None,
        tags,
    }
}

fn target(extended::Target { selector, soft }: extended::Target) -> Target {
    let target = Target::from(match selector {
        extended::Selector::Entry((cache, key)) => Selector::Entry { cache, key },
        extended::Selector::Partition((cache, partition, matching)) => {
            Selector::Partition { cache, partition, matching }
        }
        extended::Selector::All(cache) => Selector::All { cache },
        extended::Selector::Tag(tag) => Selector::Tag(tag),
    });
    if soft { target.soft() } else { target }
}
