//! Puts one key and value to each of a cache's hooks, and says what they decide and cost.

use std::time::{Duration, Instant};

use larder_sdk::{Selector, Target};

use super::rules::{Admitted, Rules};
use crate::model::text::listed;
use crate::model::{
    Cause, Cost, Entry, Error, Facts, GivenPart, HookError, Key, LONGEST, Lifetime, LoadError,
    MissPolicy, Region, Value,
};
use crate::policy::{Action, Admission, Circumstances, Freshness, Hit};

/// A hook's cost is the median of up to this many calls.
const CALLS: usize = 51;
const TIME_FOR_CALLS: Duration = Duration::from_millis(200);

/// What a policy is asked about, besides the key.
pub struct Scenario<'a> {
    /// With none, only the hooks that need none are asked. An inner none is an absence.
    pub value: Option<Option<&'a [u8]>>,
    pub cause: Cause,
    pub facts: Facts,
    /// With its age and its lifetime.
    pub previous: Option<(&'a [u8], Duration, Lifetime)>,
    /// These two are for the refresh hook.
    pub age: Duration,
    pub hits: u64,
}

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

pub fn explain(
    rules: &Rules,
    given: Vec<GivenPart>,
    scenario: &Scenario,
) -> Result<Explanation, Error> {
    let (spec, policy, mut decisions) = (&rules.spec, &rules.policy, Vec::new());
    let key = rules.key(given.iter().cloned())?;
    for (index, text) in spec.bind_key(given, rules.limits())?.iter().enumerate() {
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
    if spec.hooks.normalizes_key {
        decisions.push(Decision {
            hook: "whole key".to_owned(),
            verdict: format!("becomes {}", spec.spell(&key)),
            cost: None,
        });
    }
    if let Some(bytes) = scenario.value {
        decisions.extend(explain_value(rules, &key, bytes, scenario)?);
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

fn explain_value(
    rules: &Rules,
    key: &Key,
    bytes: Option<&[u8]>,
    scenario: &Scenario,
) -> Result<Vec<Decision>, Error> {
    let (spec, policy, now) = (&rules.spec, &rules.policy, rules.now());
    let check = |bytes| spec.check_value(bytes, rules.limits());
    let previous = scenario.previous.map(|(bytes, age, lifetime)| {
        check(bytes).map(|value| {
            Entry::new(Some(value), Vec::new(), now.minus(age), lifetime.end(now.minus(age)))
        })
    });
    let circumstances = Circumstances {
        cause: scenario.cause,
        facts: scenario.facts.clone(),
        previous: previous.transpose()?,
        is_rewritten: false,
    };
    let Some(offered) = bytes.map(check).transpose()? else {
        let verdict = match rules.judge_absence(Some(key), now, &circumstances) {
            Admitted { verdict: Ok(()), entry: Some(entry), .. } => {
                format!("the absence is remembered for {}", time(entry.expires().since(now)))
            }
            _ => "the absence is not remembered".to_owned(),
        };
        return Ok(vec![Decision { hook: "store".to_owned(), verdict, cost: None }]);
    };
    let (ask, mut value) = (
        || policy.decide(spec, key, Some(&offered), (now, rules.skew()), &circumstances),
        offered.clone(),
    );
    let mut describe = |admission: Admission| {
        value = admission.replacement.clone().unwrap_or_else(|| offered.clone());
        describe_admission(rules, admission, &value, circumstances.previous.is_some())
    };
    let mut decisions = vec![if spec.hooks.judges_values() {
        decide("store", ask, describe)
    } else {
        Decision { hook: "store".to_owned(), verdict: describe(Admission::default()), cost: None }
    }];
    let value = &value;
    if spec.hooks.invalidates {
        let old = circumstances.previous.and_then(|entry| entry.value);
        let values = Vec::from_iter(old.into_iter().chain([value.clone()]));
        decisions.push(decide(
            "invalidates",
            || policy.targets(spec, key, &values),
            describe_targets,
        ));
    }
    if spec.hooks.refresh {
        let hit = Hit {
            now: rules.skew().outward(now) + scenario.age,
            age: scenario.age,
            hits: scenario.hits,
        };
        let describe = |freshness| {
            format!("at an age of {}, {}", time(hit.age), describe_freshness(freshness))
        };
        decisions.push(decide("refresh", || policy.refresh(spec, key, value, hit), describe));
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
    Ok(decisions)
}

fn describe_admission(
    rules: &Rules,
    admission: Admission,
    value: &Value,
    has_previous: bool,
) -> String {
    let is_kept = admission.action == Action::KeepPrevious;
    let lifetime =
        rules.lifetime_of(&admission, value, rules.now()).filter(|_| has_previous || !is_kept);
    let is_wanted = admission.action == Action::Store
        && admission.lifetime.is_none()
        && admission.deadline.is_none();
    let what = if is_kept { "the previous value is kept" } else { "stored" };
    let mut clauses = vec![match lifetime.map(|lifetime| lifetime.min(rules.settings.max_age)) {
        Some(Lifetime::For(lifetime)) => format!("{what} for {}", time(lifetime)),
        Some(Lifetime::Forever) => format!("{what} with no expiry"),
        None if is_wanted => "not stored, as the plan keeps only true".to_owned(),
        None => "not stored".to_owned(),
    }];
    let Admission { replacement, notes, tags, .. } = admission;
    clauses.extend(
        replacement
            .filter(|_| !is_kept)
            .map(|value| format!("as {}", String::from_utf8_lossy(&value.bytes))),
    );
    if lifetime.is_some() {
        clauses.extend(
            (!tags.is_empty())
                .then(|| format!("tagged {}", listed(tags.iter().filter_map(Region::tag_text)))),
        );
        let windows = [("failure", notes.stale_on_failure), ("timeout", notes.stale_on_timeout)];
        clauses.extend(
            windows
                .into_iter()
                .filter_map(|(on, window)| Some(format!("stale on {on} for {}", time(window?)))),
        );
        clauses.extend(
            (notes.cost != Cost::default())
                .then(|| format!("at a cost of about {:.0}", notes.cost.times(Cost::default()))),
        );
    }
    clauses.join(", ")
}

fn describe_targets(targets: Vec<Target>) -> String {
    let pairs = |parts: &[(String, Option<String>)]| {
        Vec::from_iter(
            parts
                .iter()
                .map(|(name, text)| format!("{name}={}", text.as_deref().unwrap_or("null"))),
        )
        .join(" ")
    };
    let describe = |target: &Target| match &target.selector {
        Selector::Entry { cache, key } => format!("`{cache}` {}", pairs(key)),
        Selector::Partition { cache, partition, matching } => {
            format!("`{cache}` where {}", pairs(&[&partition[..], matching].concat()))
        }
        Selector::All { cache } => format!("all of `{cache}`"),
        Selector::Tag(tag) => format!("the tag `{tag}`"),
        other => format!("{other:?}"),
    };
    if targets.is_empty() {
        "nothing".to_owned()
    } else {
        Vec::from_iter(targets.iter().map(describe)).join(", ")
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
