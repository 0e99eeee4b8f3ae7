//! Asking whether an entry is cached and for how long, and choosing its lifetime by hand.

use std::sync::Arc;
use std::time::Duration;

use crate::engine::cache::Cache;
use crate::engine::commit::{Step, Terms};
use crate::model::{
    Condition, Entry, Error, Key, LONGEST, Life, Lifetime, NotStored, Test, Timestamp,
};

impl Cache {
    /// How long the live value that is cached has left. It loads nothing, and is no read.
    pub async fn time_left(self: &Arc<Self>, key: &Key) -> Option<Lifetime> {
        let (found, now) = (self.look_up(key).await?, self.node.clock.now());
        (found.has_value() && self.is_live(&found, now)).then(|| match self.deadline(&found) {
            Timestamp::NEVER => Lifetime::Forever,
            deadline => Lifetime::For(deadline.since(now)),
        })
    }

    /// Lets the cached value live this long from now. It keeps its age. False if there is none.
    pub async fn set_time_left(self: &Arc<Self>, key: &Key, left: Duration) -> Result<bool, Error> {
        if self.writes_behind() {
            return Err(Error::BadRequest(format!(
                "`{}` writes behind, so a lifetime can be given only with a value",
                self.spec.name
            )));
        }
        let Some(old) = self.latest(key).await? else { return Ok(false) };
        let terms = Some(Terms::If(self.test(Condition::Is(old.id))));
        let mut entry = Entry { life: Life::new(old.written(), old.expires()), ..old };
        self.end_after(&mut entry, left);
        let step = Step::Write {
            cache: self.clone(),
            key: key.clone(),
            entry: Some(entry),
            verdict: Ok(()),
            terms,
        };
        match self.node.commit(vec![step], true).await?.outcome() {
            // Another change came in between, and brought its own lifetime. This one counts as made just before it.
            Err(NotStored::ConditionUnmet) => Ok(self.latest(key).await?.is_some()),
            stored => Ok(stored.is_ok()),
        }
    }

    /// The live value as the last tier has it, as memory may lag.
    async fn latest(self: &Arc<Self>, key: &Key) -> Result<Option<Entry>, Error> {
        let entry = match &self.table {
            _ if !self.settings.enabled => None,
            Some(table) => table
                .get(key)
                .await?
                .and_then(|record| self.examine(key, record.entry, record.bytes)),
            None => self.look_up(key).await.map(|found| found.to_entry()),
        };
        Ok(entry
            .filter(|entry| entry.value.is_some() && self.is_live(entry, self.node.clock.now())))
    }

    pub fn test(&self, condition: Condition) -> Test {
        let now = self.node.clock.now();
        let too_old = match self.settings.max_age {
            Lifetime::For(max_age) => now.minus(max_age),
            Lifetime::Forever => Timestamp(0),
        };
        Test { condition, now, too_old }
    }

    fn end_after(&self, entry: &mut Entry, left: Duration) {
        let (now, latest) = (self.node.clock.now(), self.settings.max_age.end(entry.written()));
        entry.set_expires(latest.min(now + left.min(LONGEST)));
        entry.set_deadline(self.settings.expire_after_access.end(now));
    }
}

impl Step {
    pub fn living_for(mut self, lifetime: Option<Duration>) -> Self {
        if let (Self::Write { cache, entry: Some(entry), .. }, Some(lifetime)) =
            (&mut self, lifetime)
            && entry.value.is_some()
        {
            cache.end_after(entry, lifetime);
        }
        self
    }
}
