//! Judges a loaded or written value: whether it is kept, for how long, and under which tags.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::Cache;
use super::node::work_on;
use crate::model::{Entry, Error, Key, Lifetime, NotStored, Plan, Region, Stored, Tags, Value};
use crate::policy::Admission;

pub struct Admitted {
    pub value: Option<Value>,
    pub tags: Tags,
    pub entry: Result<Entry, NotStored>,
}

impl Admitted {
    pub fn verdict(&self) -> Stored {
        self.entry.as_ref().map(drop).map_err(|&why| why)
    }
}

impl Cache {
    /// Fails only for bytes that are no value of this cache. None is the absence of a value.
    pub(super) async fn admit(
        self: &Arc<Self>,
        key: &Key,
        bytes: Option<Bytes>,
    ) -> Result<Admitted, Error> {
        let Some(bytes) = bytes else { return Ok(self.admit_absence()) };
        let (cache, key) = (self.clone(), key.clone());
        work_on(bytes.len(), move || {
            Ok(cache.admit_value(&key, cache.spec.check_value(&bytes, cache.limits())?))
        })
        .await
    }

    fn admit_absence(&self) -> Admitted {
        let entry = match self.settings.remember_absence {
            Duration::ZERO => Err(NotStored::Absent),
            lifetime => Ok(self.entry(None, Vec::new(), Lifetime::For(lifetime))),
        };
        Admitted { value: None, tags: Tags::NONE, entry }
    }

    fn admit_value(&self, key: &Key, value: Value) -> Admitted {
        let admission = if self.spec.hooks.admit || self.spec.hooks.tags {
            self.policy.admit(&self.spec, key, &value).map_err(|fault| self.note_hook_fault(fault))
        } else {
            Ok(Admission { store: true, lifetime: None, tags: Vec::new() })
        };
        let Ok(Admission { store, lifetime, tags }) = admission else {
            return Admitted {
                value: Some(value),
                tags: Tags::Unknown,
                entry: Err(NotStored::HookFailed),
            };
        };
        let is_uncached_false =
            self.spec.plan == Plan::Membership { cache_false: false } && value.bytes == "false";
        let entry = if !store || is_uncached_false || lifetime == Some(Duration::ZERO) {
            Err(NotStored::Rejected)
        } else {
            let lifetime = lifetime.map_or(self.settings.expire_after_write, Lifetime::For);
            Ok(self.entry(Some(value.clone()), tags.clone(), lifetime))
        };
        Admitted { value: Some(value), tags: Tags::Known(tags), entry }
    }

    fn entry(&self, value: Option<Value>, tags: Vec<Region>, lifetime: Lifetime) -> Entry {
        let now = self.node.clock.now();
        let entry = Entry::new(
            value,
            tags,
            now,
            self.jittered(lifetime.min(self.settings.max_age)).end(now),
        );
        entry.set_deadline(self.jittered(self.settings.expire_after_access).end(now));
        entry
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
