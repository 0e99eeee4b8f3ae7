//! Judges a loaded or written value: whether it is kept, for how long, and under which tags and aliases.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use larder_sdk::Target;

use super::Rules;
use crate::engine::context::work_on;
use crate::engine::stats::Event;
use crate::model::{
    Aliases, Answer, Entry, Error, Facts, HookError, Key, LONGEST, Lifetime, LoadError, Loaded,
    NotStored, Notes, Plan, Region, Source, Stored, Tags, Timestamp, VALIDATORS, Value,
};
use crate::policy::{Action, Admission, Circumstances};

/// A value, and what the rules have made of it.
pub struct Admitted {
    /// What a reader gets: the value as it is stored, or else the previous one that is kept in its place.
    pub value: Option<Value>,
    /// The value that was offered, after any rewriting.
    pub judged: Option<Value>,
    pub tags: Tags,
    /// A tombstone for an absence that is not remembered. None for a value that is kept out.
    pub entry: Option<Entry>,
    pub verdict: Stored,
    /// As the rules gave it, before any jitter or wish of the caller.
    pub lifetime: Option<Lifetime>,
}

impl Admitted {
    /// After a hook has failed.
    pub fn unjudged(value: Option<Value>) -> Self {
        Self {
            judged: value.clone(),
            value,
            tags: Tags::Unknown,
            entry: None,
            verdict: Err(NotStored::HookFailed),
            lifetime: None,
        }
    }
}

impl Rules {
    /// The value that these bytes stand for, if they are one of this cache.
    pub async fn check(self: &Arc<Self>, bytes: Option<Bytes>) -> Result<Option<Value>, Error> {
        let (rules, Some(bytes)) = (self.clone(), bytes) else { return Ok(None) };
        work_on(bytes.len(), move || rules.spec.check_value(&bytes, rules.limits())).await.map(Some)
    }

    /// None is the absence of a value. It fails as [`judge_value`](Self::judge_value) does.
    pub async fn judge(
        self: &Arc<Self>,
        key: &Key,
        value: Option<Value>,
        circumstances: Circumstances,
    ) -> Result<Admitted, HookError> {
        let now = self.now();
        let Some(value) = value else {
            return Ok(self.judge_absence(Some(key), now, &circumstances));
        };
        let (rules, key) = (self.clone(), key.clone());
        let previous = circumstances.previous.as_ref().and_then(|entry| entry.value.as_ref());
        let size = value.bytes.len() + previous.map_or(0, |value| value.bytes.len());
        work_on(size, move || rules.judge_value(&key, value, now, &circumstances)).await
    }

    /// What a load would be stored as, whatever is there now.
    pub async fn rewritten(
        self: &Arc<Self>,
        key: &Key,
        Loaded { bytes, facts, .. }: Loaded,
    ) -> Result<Option<Value>, Error> {
        let value = self.check(bytes).await?;
        if !self.spec.hooks.rewrites {
            return Ok(value);
        }
        Ok(self
            .judge(key, value, Circumstances { facts, ..Circumstances::default() })
            .await?
            .judged)
    }

    /// With no key it is an alias's, which the policy is not asked about.
    pub fn judge_absence(
        &self,
        key: Option<&Key>,
        now: Timestamp,
        circumstances: &Circumstances,
    ) -> Admitted {
        if let Some((tap, key)) = self.tap.as_ref().zip(key) {
            tap.store(key, None, now, circumstances);
        }
        let (hooks, usual) = (self.spec.hooks, self.settings.remember_absence);
        let admission =
            match key.filter(|_| hooks.decides_absence || hooks.admit && !usual.is_zero()) {
                Some(key) => self.ask(|policy| {
                    policy.decide(&self.spec, key, None, (now, self.skew()), circumstances)
                }),
                None => Ok(Admission::default()),
            };
        let lifetime = admission
            .as_ref()
            .ok()
            .and_then(|admission| self.lifetime_from(admission, now, Lifetime::For(usual)));
        let verdict = admission
            .map_err(|_| NotStored::HookFailed)
            .and(lifetime.map(drop).ok_or(NotStored::Absent));
        let entry =
            self.entry(None, Vec::new(), lifetime.unwrap_or(Lifetime::For(Duration::ZERO)), now);
        Admitted {
            value: None,
            judged: None,
            tags: Tags::NONE,
            entry: Some(entry),
            verdict,
            lifetime,
        }
    }

    /// Fails only if the value was to be rewritten, and could not be. Then nobody may have it.
    pub fn judge_value(
        &self,
        key: &Key,
        value: Value,
        written: Timestamp,
        circumstances: &Circumstances,
    ) -> Result<Admitted, HookError> {
        if let Some(tap) = &self.tap {
            tap.store(key, Some(&value), written, circumstances);
        }
        let mut admission = match self.spec.hooks.judges_values() {
            false => Admission::default(),
            true => match self.ask(|policy| {
                policy.decide(&self.spec, key, Some(&value), (written, self.skew()), circumstances)
            }) {
                Ok(admission) => admission,
                Err(fault) if self.spec.hooks.rewrites && !circumstances.is_rewritten => {
                    return Err(fault);
                }
                Err(_) => return Ok(Admitted::unjudged(Some(value))),
            },
        };
        let judged = admission.replacement.take().unwrap_or(value);
        let kept =
            circumstances.previous.as_ref().filter(|_| admission.action == Action::KeepPrevious);
        let kept = kept.and_then(|previous| Some((previous, previous.value.clone()?)));
        if kept.is_none() && admission.action == Action::KeepPrevious {
            admission.action = Action::Skip;
        }
        let value = kept.as_ref().map_or(&judged, |(_, value)| value).clone();
        let Some(aliases) = self.aliases_of(key, &value) else {
            return Ok(Admitted::unjudged(Some(value)));
        };
        let lifetime = self.lifetime_of(&admission, &value, written);
        let (tags, notes) = match &kept {
            Some((previous, _)) => (previous.tags.to_vec(), previous.notes.clone()),
            None => (admission.tags.clone(), self.notes(admission.notes, &circumstances.facts)),
        };
        let entry = lifetime.map(|lifetime| {
            let mut entry = Entry {
                aliases,
                notes,
                ..self.entry(Some(value.clone()), tags.clone(), lifetime, written)
            };
            // A stated time is exact, whatever the jitter.
            if let Some(deadline) = admission
                .deadline
                .filter(|&deadline| lifetime == Lifetime::For(deadline.since(written)))
            {
                self.end_after(&mut entry, deadline.since(self.now()));
            }
            entry
        });
        let verdict = if kept.is_some() {
            Err(NotStored::KeptPrevious)
        } else {
            entry.as_ref().map(drop).ok_or(NotStored::Rejected)
        };
        let fence = if kept.is_some() { [tags, admission.tags].concat() } else { tags };
        Ok(Admitted {
            value: Some(value),
            judged: Some(judged),
            tags: Tags::Known(fence),
            verdict,
            entry,
            lifetime,
        })
    }

    /// What a loader asks for beyond the policy: to keep its value out, or another lifetime.
    pub fn apply_wishes(&self, admitted: &mut Admitted, loaded: &Loaded) {
        if loaded.is_unwanted && admitted.verdict.is_ok() {
            (admitted.entry, admitted.verdict) = (None, Err(NotStored::Rejected));
        }
        self.replace_lifetime(&mut admitted.entry, loaded.lifetime);
    }

    /// The origin's headers are kept only if they can renew the entry.
    fn notes(&self, notes: Notes, Facts { status, headers, .. }: &Facts) -> Option<Arc<Notes>> {
        let can_renew = !self.settings.revalidate_for.is_zero()
            && status.is_some()
            && VALIDATORS.iter().any(|name| headers.get(name).is_some());
        if can_renew { Notes { headers: headers.clone(), ..notes } } else { notes }.if_any()
    }

    /// None if the policy or its plan keeps the value out.
    pub fn lifetime_of(
        &self,
        admission: &Admission,
        value: &Value,
        now: Timestamp,
    ) -> Option<Lifetime> {
        let is_uncached_false =
            self.spec.plan == Plan::Membership { cache_false: false } && value.bytes == "false";
        self.lifetime_from(admission, now, self.settings.expire_after_write)
            .filter(|_| !is_uncached_false)
    }

    fn lifetime_from(
        &self,
        admission: &Admission,
        now: Timestamp,
        usual: Lifetime,
    ) -> Option<Lifetime> {
        let stated = admission
            .lifetime
            .into_iter()
            .chain(admission.deadline.map(|end| end.since(now)))
            .min();
        let lifetime = stated.map_or(usual, Lifetime::For);
        (admission.action != Action::Skip && lifetime != Lifetime::For(Duration::ZERO))
            .then_some(lifetime)
    }

    /// What the policy says that a change to this key outdates.
    pub fn targets(&self, key: &Key, values: &[Value]) -> Result<Vec<Target>, HookError> {
        self.ask(|policy| policy.targets(&self.spec, key, values))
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

    /// The entry that says that a list is whole.
    pub fn list_mark(&self, written: Timestamp) -> Entry {
        self.entry(Some(Value::new(b"")), Vec::new(), self.settings.expire_after_write, written)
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
        self.end_at(entry, self.now() + left.min(LONGEST));
    }

    /// The operator's lifetime and the policy's deadline still cap it.
    pub fn end_at(&self, entry: &mut Entry, end: Timestamp) {
        let (now, latest) = (self.now(), self.settings.max_age.end(entry.written()));
        let latest = entry
            .notes
            .as_ref()
            .and_then(|notes| notes.latest)
            .map_or(latest, |own| self.skew().inward(own).min(latest));
        entry.set_expires(latest.min(end));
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
