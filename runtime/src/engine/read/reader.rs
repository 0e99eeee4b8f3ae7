//! The read path.

use std::sync::Arc;
use std::time::Duration;

use crate::engine::cache::Cache;
use crate::engine::load::{FillPermit, FlightRole, Leader, Load, Priority};
use crate::engine::stats::{Event, Traffic};
use crate::engine::tiers::Found;
use crate::model::{
    Answer, Directives, Error, Forwarded, Key, LoadError, MissPolicy, Source, Tier,
};

/// While its origin fails, an entry's background refresh is tried no more often than this.
const REFRESH_PAUSE: Duration = Duration::from_millis(250);

/// Where a read stands once the cache has done all that it can without a loader.
pub enum ReadOutcome<A = Answer> {
    Answered(A),
    /// The reader is answered, and the key is to be loaded behind its back.
    Behind(A, Leader),
    /// The reader is to load the key.
    Load(FillPermit),
}

impl ReadOutcome {
    pub fn try_map<A>(
        self,
        convert: impl FnOnce(Answer) -> Result<A, Error>,
    ) -> Result<ReadOutcome<A>, Error> {
        Ok(match self {
            Self::Answered(answer) => ReadOutcome::Answered(convert(answer)?),
            Self::Behind(answer, leader) => ReadOutcome::Behind(convert(answer)?, leader),
            Self::Load(permit) => ReadOutcome::Load(permit),
        })
    }
}

/// What is to be done about a read, given what the tiers hold.
pub enum Verdict<A = Answer> {
    Answered(A),
    Load(Load),
}

impl Cache {
    /// Reads through the cache's origin, if it has one.
    pub async fn read(
        self: &Arc<Self>,
        key: &Key,
        directives: Directives,
    ) -> Result<Answer, Error> {
        let _timing = self.counters().read_time.start();
        let found = self.look_up(key).await;
        match self.judge_through_origin(key, found.as_ref(), directives).await {
            Verdict::Answered(answer) => Ok(answer),
            Verdict::Load(load) => self.load_from_origin(&load).await,
        }
    }

    /// Begins a read for a caller that has a loader of its own.
    pub async fn begin(
        self: &Arc<Self>,
        key: &Key,
        directives: Directives,
    ) -> Result<ReadOutcome, Error> {
        let _timing = self.counters().read_time.start();
        let found = self.look_up(key).await;
        match self.judge_read(key, found.as_ref(), directives).await {
            Verdict::Answered((answer, Some(leader))) => Ok(ReadOutcome::Behind(answer, leader)),
            Verdict::Answered((answer, None)) => Ok(ReadOutcome::Answered(answer)),
            Verdict::Load(load) => self.take_turn(&load).await,
        }
    }

    /// Starts any background load.
    pub async fn judge_through_origin(
        self: &Arc<Self>,
        key: &Key,
        found: Option<&Found>,
        directives: Directives,
    ) -> Verdict {
        let only_if_cached = directives.only_if_cached || self.origin.is_none();
        match self.judge_read(key, found, Directives { only_if_cached, ..directives }).await {
            Verdict::Answered((answer, leader)) => {
                if let Some(leader) = leader {
                    if let Some(found) = found {
                        found.defer_refresh_check(
                            self.revision,
                            self.node.clock.now() + REFRESH_PAUSE,
                        );
                    }
                    leader.run_behind(FillPermit::ask_origin);
                }
                Verdict::Answered(answer)
            }
            Verdict::Load(load) => Verdict::Load(load),
        }
    }

    pub async fn load_from_origin(self: &Arc<Self>, load: &Load) -> Result<Answer, Error> {
        self.preload_behind(&load.key);
        match self.take_turn(load).await? {
            ReadOutcome::Answered(answer) | ReadOutcome::Behind(answer, _) => Ok(answer),
            // The load outlives a reader that disconnects.
            ReadOutcome::Load(permit) => self.node.finish(permit.ask_origin()).await?,
        }
    }

    async fn take_turn(self: &Arc<Self>, load: &Load) -> Result<ReadOutcome, Error> {
        match self.wait_or_lead(load).await {
            Ok(turn) => Ok(turn),
            Err(failure) => self.recover(load, failure).await.map(ReadOutcome::Answered),
        }
    }

    /// An answer may come with the lead of a load that is to run behind it.
    async fn judge_read(
        self: &Arc<Self>,
        key: &Key,
        found: Option<&Found>,
        directives: Directives,
    ) -> Verdict<(Answer, Option<Leader>)> {
        let now = self.node.clock.now();
        let found_live = found.filter(|found| !self.is_expired(found, now));
        if found_live.is_none() && !directives.no_cache && self.is_known_absent(key, now) {
            self.note(Event::MemoryHit);
            return Verdict::Answered((Answer::new(None, Source::Hit(Tier::Memory)), None));
        }
        if directives.only_if_cached {
            return Verdict::Answered((self.cached_only(key, found), None));
        }
        let load = |why| Load {
            key: key.clone(),
            why,
            seen: found.map(|found| found.id),
            no_store: directives.no_store,
        };
        let load = match found_live {
            _ if !self.settings.enabled => load(Forwarded::Bypass),
            _ if directives.no_cache => load(Forwarded::Request),
            None => load(Forwarded::Miss),
            Some(found) if found.is_soft_invalidated() => load(Forwarded::Stale),
            Some(found) => match self.refresh_needed(key, found, now).await {
                None => return Verdict::Answered((self.serve(key, found, now), None)),
                Some(Priority::Foreground) => load(Forwarded::Stale),
                Some(_) => {
                    return Verdict::Answered((
                        self.serve(key, found, now),
                        self.lead_behind(&load(Forwarded::Stale)),
                    ));
                }
            },
        };
        self.note(Event::Miss);
        self.record(|| Traffic::Missed(key.clone()));
        let is_deferred = self.spec.miss_policy == MissPolicy::LoadInBackground
            && load.why == Forwarded::Miss
            && !load.no_store;
        match is_deferred.then(|| self.fallback(key, None)).flatten() {
            Some(fallback) => Verdict::Answered((fallback, self.lead_behind(&load))),
            None => Verdict::Load(load),
        }
    }

    fn cached_only(self: &Arc<Self>, key: &Key, found: Option<&Found>) -> Answer {
        let now = self.node.clock.now();
        match found.filter(|found| self.is_live(found, now)) {
            Some(found) => self.serve(key, found, now),
            None => {
                self.note(Event::Miss);
                self.record(|| Traffic::Peeked(key.clone()));
                Answer::UNCACHED
            }
        }
    }

    /// Background loads are always shared: one for each hit would serve nobody.
    fn lead_behind(self: &Arc<Self>, load: &Load) -> Option<Leader> {
        match (!load.no_store).then(|| self.board(load))? {
            FlightRole::Leader(leader) => Some(leader),
            FlightRole::Waiter(_) => None,
        }
    }

    /// The answer after a failed load: an earlier value, else the fallback, else the failure.
    pub async fn recover(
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
        let value = self.ask(|policy| policy.fallback(&self.spec, key, failure)).ok()?;
        self.note(Event::Fallback);
        Some(Answer::new(Some(value), Source::Fallback))
    }
}
