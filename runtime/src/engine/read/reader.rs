//! The read path.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;

use crate::engine::cache::Cache;
use crate::engine::load::{FillPermit, FlightRole, Leader, Load};
use crate::engine::rules::Priority;
use crate::engine::stats::{Event, Traffic};
use crate::engine::tiers::Found;
use crate::memory::MemoryEntry;
use crate::model::{
    Answer, Directives, Error, Forwarded, Key, Lifetime, LoadError, MissPolicy, Source, Tier,
    Timestamp,
};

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
    /// The entry that answers a read and its age, if memory has it and nothing more is to be decided.
    pub fn hit(self: &Arc<Self>, key: &Key, now: Timestamp) -> Option<(MemoryEntry, Duration)> {
        let sample =
            self.stats.counters.next_sample_weight().map(|weight| (Instant::now(), weight));
        let found = self
            .tiers
            .live_in_memory(key, now)
            .filter(|found| !self.rules.is_refresh_check_due(found, now))?;
        let age = self.note_hit(key, &found, now);
        if let Some((began, weight)) = sample {
            self.stats.counters.read_time.note(began.elapsed(), weight);
        }
        Some((found.cached, age))
    }

    /// A fault in Redis is a miss.
    pub async fn look_up(self: &Arc<Self>, key: &Key) -> Option<Found> {
        match self.tiers.look_up(key).await {
            None if let Some(snapshotter) = &self.snapshotter
                && snapshotter.restorer.restore_early(key).boxed().await =>
            {
                self.tiers.look_up(key).await
            }
            found => found,
        }
    }

    /// Answers with a live entry.
    pub fn serve(self: &Arc<Self>, key: &Key, found: &Found, now: Timestamp) -> Answer {
        self.note_hit(key, found, now);
        found.answer(Source::Hit(found.tier), now)
    }

    /// Counts an access to a live entry, and returns its age.
    fn note_hit(self: &Arc<Self>, key: &Key, found: &Found, now: Timestamp) -> Duration {
        if let Lifetime::For(idle) = self.rules.settings.expire_after_access {
            let before = found.deadline();
            found.set_deadline(now + idle);
            self.tiers.share_deadline(key, &found.cached, before);
        }
        self.stats.note(match found.tier {
            Tier::Memory => Event::MemoryHit,
            Tier::Redis => Event::RedisHit,
        });
        self.stats.record(|| Traffic::Hit(key.clone(), found.value()));
        let age = now.since(found.written());
        if self.rules.settings.audit > 0.0 {
            self.audit_by_chance(key, found, age);
        }
        age
    }
    /// Reads through the cache's origin, if it has one.
    pub async fn read(
        self: &Arc<Self>,
        key: &Key,
        directives: Directives,
    ) -> Result<Answer, Error> {
        let _timing = self.stats.counters.read_time.start();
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
        let _timing = self.stats.counters.read_time.start();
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
                        self.rules.pause_refreshing(found);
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
            ReadOutcome::Load(permit) => self.context.finish(permit.ask_origin()).await?,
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
        let now = self.rules.now();
        let found_live = found.filter(|found| !self.rules.is_expired(found, now));
        if found_live.is_none() && !directives.no_cache && self.tiers.is_known_absent(key, now) {
            self.stats.note(Event::MemoryHit);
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
            _ if !self.rules.settings.enabled => load(Forwarded::Bypass),
            _ if directives.no_cache => load(Forwarded::Request),
            None => load(Forwarded::Miss),
            Some(found) if found.is_soft_invalidated() => load(Forwarded::Stale),
            Some(found) => match self.rules.refresh_needed(key, found, now).await {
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
        self.stats.note(Event::Miss);
        self.stats.record(|| Traffic::Missed(key.clone()));
        let is_deferred = self.rules.spec.miss_policy == MissPolicy::LoadInBackground
            && load.why == Forwarded::Miss
            && !load.no_store;
        match is_deferred.then(|| self.rules.fallback(key, None)).flatten() {
            Some(fallback) => Verdict::Answered((fallback, self.lead_behind(&load))),
            None => Verdict::Load(load),
        }
    }

    /// How long the live value that is cached has left. It loads nothing, and is no read.
    pub async fn time_left(self: &Arc<Self>, key: &Key) -> Option<Lifetime> {
        let (found, now) = (self.look_up(key).await?, self.rules.now());
        (found.has_value() && self.rules.is_live(&found, now)).then(|| {
            match self.rules.deadline(&found) {
                Timestamp::NEVER => Lifetime::Forever,
                deadline => Lifetime::For(deadline.since(now)),
            }
        })
    }

    fn cached_only(self: &Arc<Self>, key: &Key, found: Option<&Found>) -> Answer {
        let now = self.rules.now();
        match found.filter(|found| self.rules.is_live(found, now)) {
            Some(found) => self.serve(key, found, now),
            None => {
                self.stats.note(Event::Miss);
                self.stats.record(|| Traffic::Peeked(key.clone()));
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
        let now = self.rules.now();
        if let Some(found) =
            found.filter(|found| self.rules.may_stand_in(found, load.why, &failure, now))
        {
            self.stats.note(Event::StandIn);
            return Ok(found.answer(Source::StandIn, now));
        }
        let has_fallback = self.rules.spec.miss_policy != MissPolicy::Load;
        has_fallback
            .then(|| self.rules.fallback(&load.key, Some(&failure)))
            .flatten()
            .ok_or(failure.into())
    }
}
