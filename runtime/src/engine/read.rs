//! The read path.

use std::sync::Arc;
use std::time::Duration;

use super::flight::Seat;
use super::load::Load;
use super::lookup::Found;
use super::{Cache, Duty, Event, Lead, Urgency};
use crate::model::{Answer, Directives, Error, Forwarded, Key, LoadError, MissPolicy, Source};

/// While its origin fails, an entry's background refresh is tried no more often than this.
const REFRESH_PAUSE: Duration = Duration::from_millis(250);

/// Where a read stands once the cache has done all that it can without a loader.
pub enum Turn<A = Answer> {
    Answered(A),
    /// The reader is answered, and the key is to be loaded behind its back.
    Behind(A, Lead),
    /// The reader is to load the key.
    Load(Duty),
}

impl Turn {
    pub fn try_map<A>(
        self,
        convert: impl FnOnce(Answer) -> Result<A, Error>,
    ) -> Result<Turn<A>, Error> {
        Ok(match self {
            Self::Answered(answer) => Turn::Answered(convert(answer)?),
            Self::Behind(answer, lead) => Turn::Behind(convert(answer)?, lead),
            Self::Load(duty) => Turn::Load(duty),
        })
    }
}

impl Cache {
    /// Reads through the cache's origin, if it has one.
    pub async fn read(
        self: &Arc<Self>,
        key: &Key,
        directives: Directives,
    ) -> Result<Answer, Error> {
        let found = self.look_up(key).await;
        self.read_on(key, found, directives).await
    }

    pub(super) async fn read_on(
        self: &Arc<Self>,
        key: &Key,
        found: Option<Found>,
        directives: Directives,
    ) -> Result<Answer, Error> {
        if self.origin.is_none() {
            return Ok(self.cached_only(key, found.as_ref()));
        }
        match self.take_turn(key, found.as_ref(), directives).await? {
            Turn::Answered(answer) => Ok(answer),
            Turn::Behind(answer, lead) => {
                if let Some(found) = found {
                    found.defer_refresh_check(self.revision, self.node.clock.now() + REFRESH_PAUSE);
                }
                lead.run_behind(Duty::ask_origin);
                Ok(answer)
            }
            // A task of its own, so that the load outlives a reader that disconnects.
            Turn::Load(duty) => match self.node.spawn(duty.ask_origin()).await {
                Ok(Some(answer)) => answer,
                _ => Err(LoadError::failed("the service stopped it").into()),
            },
        }
    }

    /// Begins a read for a caller that has a loader of its own.
    pub async fn begin(self: &Arc<Self>, key: &Key, directives: Directives) -> Result<Turn, Error> {
        let found = self.look_up(key).await;
        self.take_turn(key, found.as_ref(), directives).await
    }

    fn cached_only(self: &Arc<Self>, key: &Key, found: Option<&Found>) -> Answer {
        let now = self.node.clock.now();
        match found.filter(|found| self.is_live(found, now)) {
            Some(found) => self.serve(key, found, now),
            None => {
                self.note(Event::Miss);
                Answer::UNCACHED
            }
        }
    }

    async fn take_turn(
        self: &Arc<Self>,
        key: &Key,
        found: Option<&Found>,
        directives: Directives,
    ) -> Result<Turn, Error> {
        if directives.only_if_cached {
            return Ok(Turn::Answered(self.cached_only(key, found)));
        }
        let now = self.node.clock.now();
        let load = |why| Load {
            key: key.clone(),
            why,
            seen: found.map(|found| found.id),
            no_store: directives.no_store,
        };
        let load = match found.filter(|found| !self.is_expired(found, now)) {
            _ if !self.settings.enabled => load(Forwarded::Bypass),
            _ if directives.no_cache => load(Forwarded::Request),
            None => load(Forwarded::Miss),
            Some(found) if found.is_soft_invalidated() => load(Forwarded::Stale),
            Some(found) => match self.refresh_needed(key, found, now).await {
                None => return Ok(Turn::Answered(self.serve(key, found, now))),
                Some(Urgency::Foreground) => load(Forwarded::Stale),
                Some(_) => {
                    return Ok(self.behind(self.serve(key, found, now), &load(Forwarded::Stale)));
                }
            },
        };
        self.note(Event::Miss);
        let is_deferred =
            self.spec.miss_policy == MissPolicy::LoadInBackground && load.why == Forwarded::Miss;
        if is_deferred
            && !load.no_store
            && let Some(fallback) = self.fallback(key, None)
        {
            return Ok(self.behind(fallback, &load));
        }
        match self.wait_or_lead(&load).await {
            Ok(turn) => Ok(turn),
            Err(failure) => self.recover(&load, failure).await.map(Turn::Answered),
        }
    }

    /// Background loads are always shared: one for each hit would serve nobody.
    fn behind(self: &Arc<Self>, answer: Answer, load: &Load) -> Turn {
        match (!load.no_store).then(|| self.board(load)) {
            Some(Seat::Leader(lead)) => Turn::Behind(answer, lead),
            _ => Turn::Answered(answer),
        }
    }

    /// The answer after a failed load: an earlier value, else the fallback, else the failure.
    pub(super) async fn recover(
        self: &Arc<Self>,
        load: &Load,
        failure: LoadError,
    ) -> Result<Answer, Error> {
        // Looked up anew: what the read found at first may have been invalidated since.
        let found = self.look_up(&load.key).await;
        let now = self.node.clock.now();
        if let Some(found) = found.filter(|found| self.may_stand_in(found, load.why, &failure, now))
        {
            self.note(Event::StandIn);
            return Ok(found.answer(Source::StandIn, now));
        }
        let has_fallback = self.spec.miss_policy != MissPolicy::Load;
        has_fallback
            .then(|| self.fallback(&load.key, Some(&failure)))
            .flatten()
            .ok_or(failure.into())
    }

    fn fallback(&self, key: &Key, failure: Option<&LoadError>) -> Option<Answer> {
        let value = self
            .policy
            .fallback(&self.spec, key, failure)
            .map_err(|fault| self.note_hook_fault(fault))
            .ok()?;
        self.note(Event::Fallback);
        Some(Answer::new(Some(value), Source::Fallback))
    }
}
