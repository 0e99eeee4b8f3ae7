//! Puts one key and value to each of a cache's hooks, and says what they decide and cost.

use std::time::{Duration, Instant};

use super::Rules;
use crate::model::text::listed;
use crate::model::{
    Error, GivenPart, HookError, Key, LONGEST, Lifetime, LoadError, MissPolicy, Region, Value,
};
use crate::policy::{Admission, Freshness};

/// A hook's cost is the median of up to this many calls.
const CALLS: usize = 51;
const TIME_FOR_CALLS: Duration = Duration::from_millis(200);

/// What a policy makes of one key and value.
pub struct Explanation {
    pub key: Key,
    /// Those that can invalidate it, tags aside.
    pub regions: Vec<Region>,
    pub decisions: Vec<Decision>,
}

/// One hook's answer, in words.
pub struct Decision {
    pub hook: String,
    pub verdict: String,
    /// None if no hook was called.
    pub cost: Option<Duration>,
}

impl Rules {
    /// With no value, only the hooks that need none are asked.
    pub fn explain(
        &self,
        given: Vec<GivenPart>,
        value: Option<&[u8]>,
        age: Duration,
    ) -> Result<Explanation, Error> {
        let (spec, policy, mut decisions) = (&self.spec, &self.policy, Vec::new());
        let key = self.key(given.iter().cloned())?;
        for (index, text) in spec.bind_key(given, self.limits())?.iter().enumerate() {
            if let Some(text) = text.as_ref().filter(|_| spec.parts[index].normalized) {
                let describe = |new: Result<_, _>| {
                    new.map_or_else(|why| why, |new| format!("{text:?} becomes {new:?}"))
                };
                decisions.push(decide(
                    format!("key part `{}`", spec.parts[index].name),
                    || policy.normalize(spec, index, text),
                    describe,
                ));
            }
        }
        if let Some(value) =
            value.map(|bytes| spec.check_value(bytes, self.limits())).transpose()?
        {
            decisions.extend(self.explain_value(&key, &value, age));
        }
        if spec.miss_policy != MissPolicy::Load {
            let is_pending = spec.miss_policy == MissPolicy::LoadInBackground;
            let failure = (!is_pending).then(|| LoadError::failed("an example"));
            let when = if is_pending { "a miss" } else { "a failed load" };
            let describe =
                |value: Value| format!("{when} answers {}", String::from_utf8_lossy(&value.bytes));
            decisions.push(decide(
                "fallback",
                || policy.fallback(spec, &key, failure.as_ref()),
                describe,
            ));
        }
        Ok(Explanation { regions: Region::around(spec, &key), key, decisions })
    }

    fn explain_value(&self, key: &Key, value: &Value, age: Duration) -> Vec<Decision> {
        let (spec, policy) = (&self.spec, &self.policy);
        let describe = |admission| self.describe_admission(admission, value);
        let mut decisions = vec![if spec.hooks.admit || spec.hooks.tags {
            decide("store", || policy.admit(spec, key, value), describe)
        } else {
            Decision {
                hook: "store".to_owned(),
                verdict: describe(Admission::UNJUDGED),
                cost: None,
            }
        }];
        if spec.hooks.refresh {
            let describe = |freshness| {
                format!("at an age of {}, {}", time(age), describe_freshness(freshness))
            };
            decisions.push(decide("refresh", || policy.refresh(spec, key, value, age), describe));
        }
        if !spec.indexes.is_empty() {
            let describe = |texts: Vec<Option<String>>| {
                let pairs = spec.indexes.iter().zip(texts).map(|(index, text)| match text {
                    Some(text) => format!("`{index}` is {text:?}"),
                    None => format!("left out of `{index}`"),
                });
                Vec::from_iter(pairs).join(", ")
            };
            decisions.push(decide("index", || policy.index_keys(spec, value), describe));
        }
        decisions
    }

    fn describe_admission(&self, admission: Admission, value: &Value) -> String {
        let Some(lifetime) = self.lifetime_of(&admission, value) else {
            let is_wanted = admission.store && admission.lifetime != Some(Duration::ZERO);
            return if is_wanted {
                "not stored, as the plan keeps only true"
            } else {
                "not stored"
            }
            .to_owned();
        };
        let tags = admission.tags;
        let stored = match lifetime.min(self.settings.max_age) {
            Lifetime::For(lifetime) => format!("stored for {}", time(lifetime)),
            Lifetime::Forever => "stored with no expiry".to_owned(),
        };
        if tags.is_empty() {
            stored
        } else {
            format!("{stored}, tagged {}", listed(tags.iter().filter_map(Region::tag_text)))
        }
    }
}

fn describe_freshness(freshness: Freshness) -> String {
    match freshness {
        Freshness::FreshUntilAge(age) if age >= LONGEST => "served, and never refreshed".to_owned(),
        Freshness::FreshUntilAge(age) => format!("served, and asked again at {}", time(age)),
        Freshness::RefreshInForeground => "reloaded before it is answered".to_owned(),
        Freshness::RefreshInBackground => "served, and reloaded in the background".to_owned(),
    }
}

fn time(duration: Duration) -> humantime::FormattedDuration {
    humantime::format_duration(duration)
}

fn decide<T>(
    hook: impl Into<String>,
    call: impl Fn() -> Result<T, HookError>,
    describe: impl FnOnce(T) -> String,
) -> Decision {
    let began = Instant::now();
    let answer = call();
    let mut costs = vec![began.elapsed()];
    while answer.is_ok() && costs.len() < CALLS && began.elapsed() < TIME_FOR_CALLS {
        let began = Instant::now();
        _ = call();
        costs.push(began.elapsed());
    }
    costs.sort();
    let verdict = answer.map_or_else(|fault| format!("fails: {}", fault.cause), describe);
    Decision { hook: hook.into(), verdict, cost: Some(costs[(costs.len() - 1) / 2]) }
}
