//! Judges a loaded or written value: whether it is kept, for how long, and under which tags and aliases.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::Rules;
use crate::engine::context::work_on;
use crate::engine::stats::Event;
use crate::model::{
    Aliases, Answer, Entry, Error, Key, LONGEST, Lifetime, LoadError, NotStored, Plan, Region,
    Source, Stored, Tags, Timestamp, Value,
};
use crate::policy::Admission;

/// A value, and what the rules have made of it.
pub struct Admitted {
    pub value: Option<Value>,
    pub tags: Tags,
    /// A tombstone for an absence that is not remembered. None for a value that is kept out.
    pub entry: Option<Entry>,
    pub verdict: Stored,
}

impl Rules {
    /// Fails only for bytes that are no value of this cache. None is the absence of a value.
    pub async fn admit(
        self: &Arc<Self>,
        key: &Key,
        bytes: Option<Bytes>,
    ) -> Result<Admitted, Error> {
        Ok(self.judge(key, self.check(bytes).await?).await)
    }

    /// The value that these bytes stand for, if they are one of this cache.
    pub async fn check(self: &Arc<Self>, bytes: Option<Bytes>) -> Result<Option<Value>, Error> {
        let (rules, Some(bytes)) = (self.clone(), bytes) else { return Ok(None) };
        work_on(bytes.len(), move || rules.spec.check_value(&bytes, rules.limits())).await.map(Some)
    }

    pub async fn judge(self: &Arc<Self>, key: &Key, value: Option<Value>) -> Admitted {
        let now = self.now();
        let Some(value) = value else { return self.judge_absence(now) };
        let (rules, key) = (self.clone(), key.clone());
        work_on(value.bytes.len(), move || rules.judge_value(&key, value, now)).await
    }

    pub fn judge_absence(&self, now: Timestamp) -> Admitted {
        let lifetime = self.settings.remember_absence;
        let verdict = if lifetime.is_zero() { Err(NotStored::Absent) } else { Ok(()) };
        Admitted {
            value: None,
            tags: Tags::NONE,
            entry: Some(self.entry(None, Vec::new(), Lifetime::For(lifetime), now)),
            verdict,
        }
    }

    pub fn judge_value(&self, key: &Key, value: Value, written: Timestamp) -> Admitted {
        let admission = if self.spec.hooks.admit || self.spec.hooks.tags {
            self.ask(|policy| policy.admit(&self.spec, key, &value)).ok()
        } else {
            Some(Admission::UNJUDGED)
        };
        let Some((admission, aliases)) = admission.zip(self.aliases_of(key, &value)) else {
            return Admitted {
                value: Some(value),
                tags: Tags::Unknown,
                entry: None,
                verdict: Err(NotStored::HookFailed),
            };
        };
        let (lifetime, tags) = (self.lifetime_of(&admission, &value), admission.tags);
        let entry = lifetime.map(|lifetime| {
            let mut entry = self.entry(Some(value.clone()), tags.clone(), lifetime, written);
            entry.aliases = aliases;
            entry
        });
        Admitted {
            value: Some(value),
            tags: Tags::Known(tags),
            verdict: entry.as_ref().map(drop).ok_or(NotStored::Rejected),
            entry,
        }
    }

    /// None if the policy or its plan keeps the value out.
    pub fn lifetime_of(&self, admission: &Admission, value: &Value) -> Option<Lifetime> {
        let is_uncached_false =
            self.spec.plan == Plan::Membership { cache_false: false } && value.bytes == "false";
        let is_kept =
            admission.store && !is_uncached_false && admission.lifetime != Some(Duration::ZERO);
        is_kept.then(|| admission.lifetime.map_or(self.settings.expire_after_write, Lifetime::For))
    }

    pub fn has_alias(&self, key: &Key, value: &Value, alias: &Key) -> bool {
        self.aliases_of(key, value).is_some_and(|aliases| aliases.keys.contains(alias))
    }

    /// None if the policy's hook fails.
    pub fn aliases_of(&self, key: &Key, value: &Value) -> Option<Aliases> {
        if self.spec.indexes.is_empty() {
            return Some(Aliases::default());
        }
        let texts = self.ask(|policy| policy.index_keys(&self.spec, value)).ok()?;
        // A text past the limit on keys could never be asked for.
        let texts = texts
            .into_iter()
            .map(|text| text.filter(|text| self.limits().check_key(text.len()).is_ok()));
        let alias = |(index, text): (usize, Option<String>)| {
            Some(key.alias(&self.spec, self.index_version, index, &text?))
        };
        Some(Aliases {
            version: self.index_version,
            keys: texts.take(self.spec.indexes.len()).enumerate().filter_map(alias).collect(),
        })
    }

    pub fn entry(
        &self,
        value: Option<Value>,
        tags: Vec<Region>,
        lifetime: Lifetime,
        written: Timestamp,
    ) -> Entry {
        let mut entry = Entry::new(
            value,
            tags,
            written,
            self.jittered(lifetime.min(self.settings.max_age)).end(written),
        );
        if let idle @ Lifetime::For(_) = self.settings.expire_after_access {
            entry.set_deadline(self.jittered(idle).end(self.now()));
        }
        entry
    }

    /// Gives a stored entry its value and aliases. None if the bytes are no value of this cache.
    pub fn examine(&self, key: &Key, mut entry: Entry, bytes: Option<Bytes>) -> Option<Entry> {
        if let Some(bytes) = bytes {
            let value = self.spec.check_value(&bytes, self.limits()).ok()?;
            (entry.aliases, entry.value) = (self.aliases_of(key, &value)?, Some(value));
        }
        Some(entry)
    }

    /// Gives a written value the lifetime that its writer asks for, in place of the policy's.
    pub fn replace_lifetime(&self, entry: &mut Option<Entry>, lifetime: Option<Duration>) {
        if let (Some(entry @ Entry { value: Some(_), .. }), Some(lifetime)) = (entry, lifetime) {
            self.end_after(entry, lifetime);
        }
    }

    pub fn end_after(&self, entry: &mut Entry, left: Duration) {
        let (now, latest) = (self.now(), self.settings.max_age.end(entry.written()));
        entry.set_expires(latest.min(now + left.min(LONGEST)));
        entry.set_deadline(self.settings.expire_after_access.end(now));
    }

    pub fn fallback(&self, key: &Key, failure: Option<&LoadError>) -> Option<Answer> {
        let value = self.ask(|policy| policy.fallback(&self.spec, key, failure)).ok()?;
        self.stats.note(Event::Fallback);
        Some(Answer::new(Some(value), Source::Fallback))
    }

    /// Jitter only shortens, so a lifetime stays a bound on staleness.
    fn jittered(&self, lifetime: Lifetime) -> Lifetime {
        match lifetime {
            Lifetime::For(duration) if self.settings.expiry_jitter > 0 => {
                let share = fastrand::f64() * f64::from(self.settings.expiry_jitter) / 100.0;
                Lifetime::For(duration.mul_f64(1.0 - share))
            }
            _ => lifetime,
        }
    }
}
