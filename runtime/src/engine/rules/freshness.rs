//! Whether an entry may be served, needs a refresh, or may stand in for a failed load.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Rules;
use crate::memory::MemoryEntry;
use crate::model::{
    Condition, Forwarded, Key, Life, Lifetime, LoadError, Notes, RefreshDue, Test, Timestamp,
};
use crate::policy::{Freshness, Hit};

/// How long an entry is served without asking again, after its refresh hook has failed.
const REST_AFTER_HOOK_FAULT: Duration = Duration::from_secs(1);

/// While its origin fails, an entry's background refresh is tried no more often than this.
const REFRESH_PAUSE: Duration = Duration::from_millis(250);

/// How soon a load is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// A reader waits for the load.
    Foreground,
    Background,
    /// Worth starting only if it need not wait.
    NowOrNever,
    /// One of the keys of a single query.
    InBatch,
}

/// What the refresh rules say of a live entry.
#[derive(Debug, PartialEq)]
pub enum Refresh {
    Now(Priority),
    /// They need not be asked again before this.
    Later(RefreshDue),
}

/// Which entries will do.
#[derive(Clone, Copy)]
pub enum Wanted {
    Live,
    /// Also one that is soft-invalidated, or has expired within its window for this.
    StandIn(Trouble),
    /// Any that has not been hard-invalidated.
    Any,
}

/// Why a stand-in is wanted.
#[derive(Clone, Copy)]
pub enum Trouble {
    Failure,
    Timeout,
    /// The load is still under way, and may end either way.
    Slowness,
}

impl Rules {
    pub fn deadline(&self, entry: &Life) -> Timestamp {
        entry.deadline().min(self.settings.max_age.end(entry.written()))
    }

    pub fn is_expired(&self, entry: &Life, now: Timestamp) -> bool {
        now >= self.expiry(entry)
    }

    /// Its deadline, or sooner if the origin's feed says no more.
    #[inline]
    fn expiry(&self, entry: &Life) -> Timestamp {
        let Lifetime::For(bound) = self.settings.max_staleness else { return self.deadline(entry) };
        let followed = Timestamp(self.stats.counters.followed_at.load(Relaxed));
        self.deadline(entry).min(followed.max(entry.written()) + bound)
    }

    pub fn is_live(&self, entry: &Life, now: Timestamp) -> bool {
        !self.is_expired(entry, now) && !entry.is_soft_invalidated()
    }

    pub fn accepts(
        &self,
        wanted: Wanted,
        entry: &Life,
        notes: Option<&Notes>,
        now: Timestamp,
    ) -> bool {
        match wanted {
            Wanted::Live => self.is_live(entry, now),
            Wanted::StandIn(trouble) => now < self.expiry(entry) + self.window(trouble, notes),
            Wanted::Any => true,
        }
    }

    /// How long past its expiry an entry with these notes may stand in.
    fn window(&self, trouble: Trouble, notes: Option<&Notes>) -> Duration {
        let on_failure = notes
            .and_then(|notes| notes.stale_on_failure)
            .unwrap_or(self.settings.stale_on_failure);
        let on_timeout = notes
            .and_then(|notes| notes.stale_on_timeout)
            .unwrap_or(self.settings.stale_on_timeout);
        match trouble {
            Trouble::Failure => on_failure,
            Trouble::Timeout => on_timeout,
            Trouble::Slowness => on_failure.max(on_timeout),
        }
    }

    /// How long past its expiry an entry with these notes is kept.
    pub fn grace(&self, notes: Option<&Notes>) -> Duration {
        self.settings.grace().max(notes.map(Notes::grace).unwrap_or_default())
    }

    /// What may stand in after this failure, if anything may.
    pub fn stand_ins(&self, why: Forwarded, failure: &LoadError) -> Option<Wanted> {
        let trouble = if matches!(failure, LoadError::TimedOut(_)) {
            Trouble::Timeout
        } else {
            Trouble::Failure
        };
        // A reader that asked for a reload gets an old value only where the settings say so.
        (why != Forwarded::Request || !self.window(trouble, None).is_zero())
            .then_some(Wanted::StandIn(trouble))
    }

    pub fn timed_out(&self) -> LoadError {
        LoadError::TimedOut(self.settings.load_timeout)
    }

    pub fn is_refresh_check_due(&self, entry: &Life, now: Timestamp) -> bool {
        self.refreshes() && entry.refresh_due.has_come(self.revision, now)
    }

    /// Whether a hit can ever lead to a load.
    pub fn refreshes(&self) -> bool {
        self.spec.hooks.refresh || !self.settings.early_refresh.is_zero()
    }

    /// Whether a hit on this live entry reloads it.
    pub fn refresh(&self, key: &Key, entry: &MemoryEntry, now: Timestamp) -> Refresh {
        let mut fresh_until = Timestamp::NEVER;
        if let Some(value) = self.spec.hooks.refresh.then(|| entry.value()).flatten() {
            let hit = Hit {
                now: self.skew().outward(now),
                age: now.since(entry.written()),
                hits: entry.hits(),
            };
            match self.ask(|policy| policy.refresh(&self.spec, key, &value, hit)) {
                Ok(Freshness::RefreshInForeground) => return Refresh::Now(Priority::Foreground),
                Ok(Freshness::RefreshInBackground) => return Refresh::Now(Priority::Background),
                Ok(Freshness::FreshUntilAge(age)) => fresh_until = entry.written() + age,
                Err(_) => fresh_until = now + REST_AFTER_HOOK_FAULT,
            }
        }
        let early = self.early_refresh_time(entry);
        if now >= early {
            return Refresh::Now(Priority::Background);
        }
        Refresh::Later(RefreshDue::new(self.revision, fresh_until.min(early)))
    }

    /// Never in the first half of its life, or a short-lived entry would reload at every hit.
    fn early_refresh_time(&self, entry: &Life) -> Timestamp {
        let end = entry.expires().min(self.settings.max_age.end(entry.written()));
        end.minus(self.settings.early_refresh.min(end.since(entry.written()) / 2))
    }

    pub fn test(&self, condition: Condition) -> Test {
        let now = self.now();
        let too_old = match self.settings.max_age {
            Lifetime::For(max_age) => now.minus(max_age),
            Lifetime::Forever => Timestamp(0),
        };
        Test { condition, now, too_old }
    }

    /// When to ask again, once a background refresh has begun. While its origin fails, the next waits a moment.
    pub fn after_refresh_began(&self) -> RefreshDue {
        RefreshDue::new(self.revision, self.now() + REFRESH_PAUSE)
    }
}
