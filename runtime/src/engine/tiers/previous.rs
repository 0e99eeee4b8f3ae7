//! Changing a value by a decision that rests on the old one: read, decide, commit if unchanged, else try again.

use std::time::{Duration, Instant};

use super::Tiers;
use crate::model::{Condition, Entry, EntryId, Error, Key, Test, Tier};

/// The pause after a lost race is random, and its bound doubles up to this.
const LONGEST_PAUSE: Duration = Duration::from_millis(32);

/// On a slow link one try can take all the patience, and a single lost race is no reason to give up.
const LEAST_TRIES: u32 = 16;

/// What one try decides from.
#[derive(Default)]
pub struct Basis {
    /// It has a value, and may have expired.
    pub previous: Option<Entry>,
    /// What the commit must meet. None if the cache's rules look at no previous value.
    pub test: Option<Test>,
}

/// The tries at one such change.
pub struct Tries {
    made: u32,
    began: Instant,
}

impl Tries {
    pub fn new() -> Self {
        Self { made: 0, began: Instant::now() }
    }

    /// Reads from the tier that the commit will test. Fails once other changes have won for all of `load_timeout`.
    pub async fn next(&mut self, tiers: &Tiers, key: &Key, tier: Tier) -> Result<Basis, Error> {
        if tiers.rules.spec.hooks.reads_previous() {
            self.read(tiers, key, tier).await
        } else {
            Ok(Basis::default())
        }
    }

    /// Likewise, whether or not the policy needs the previous value.
    pub async fn read(&mut self, tiers: &Tiers, key: &Key, tier: Tier) -> Result<Basis, Error> {
        let rules = &tiers.rules;
        self.begin(rules.settings.load_timeout).await?;
        let (id, previous) = tiers.previous(key, tier).await?;
        Ok(Basis { previous, test: Some(rules.test(Condition::Unchanged(id))) })
    }

    /// Waits before each try after the second, so that rivals fall out of step.
    pub async fn begin(&mut self, patience: Duration) -> Result<(), Error> {
        if self.made >= LEAST_TRIES && self.began.elapsed() > patience {
            return Err(Error::Conflict(
                "other changes to this key kept coming first; try again".to_owned(),
            ));
        }
        if self.made > 1 {
            let longest = Duration::from_millis(1 << self.made.min(16)).min(LONGEST_PAUSE);
            tokio::time::sleep(longest.mul_f64(fastrand::f64())).await;
        }
        self.made += 1;
        Ok(())
    }
}

impl Tiers {
    /// The tier that has the last word.
    pub fn last(&self) -> Tier {
        if self.table.is_some() { Tier::Redis } else { Tier::Memory }
    }

    /// The id of the value that this tier has, and its entry unless that is of no more use.
    pub async fn previous(
        &self,
        key: &Key,
        tier: Tier,
    ) -> Result<(Option<EntryId>, Option<Entry>), Error> {
        let rules = &self.rules;
        let found = match self.table.as_ref().filter(|_| tier == Tier::Redis) {
            Some(table) => self.latest_in_redis(table, key).await?.and_then(|record| {
                let value = rules.spec.check_value(&record.bytes?, rules.limits()).ok();
                Some(Entry { value, ..record.entry })
            }),
            None => self
                .memory
                .peek(key)
                .filter(|cached| cached.has_value())
                .map(|cached| cached.to_entry()),
        };
        let is_of_use = |entry: &Entry| {
            entry.value.is_some()
                && rules.now() < rules.deadline(entry) + rules.grace(entry.notes.as_deref())
                && (tier == Tier::Redis || self.trusts(entry, rules.now()))
        };
        Ok((found.as_ref().map(|entry| entry.id), found.filter(is_of_use)))
    }
}
