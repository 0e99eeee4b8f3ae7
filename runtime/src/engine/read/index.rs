//! Reading by a unique index.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::engine::cache::Cache;
use crate::engine::commit::{Dependents, Step};
use crate::engine::load::{RowCollector, may_store};
use crate::engine::rules::{Alias, Priority};
use crate::engine::stats::Event;
use crate::model::{
    Answer, Directives, Error, Forwarded, Key, Source, Tier, Timestamp, Trust, Value,
};
use crate::redis::Table;

/// A duplicate that is really there must not keep the cache empty.
const PAUSE_BETWEEN_EMERGENCIES: Duration = Duration::from_secs(60);

/// The answer, and the key of the entry that gave it.
pub type Match = (Option<Key>, Answer);

impl Cache {
    pub async fn read_by(
        self: &Arc<Self>,
        alias: &Alias,
        directives: Directives,
    ) -> Result<Match, Error> {
        let can_load = self.collection().is_some() && !directives.only_if_cached;
        let why = self.why_forward(directives.no_cache && can_load);
        let mut _seat = None;
        if why == Forwarded::Miss {
            let mut found = self.cached_by(alias, directives).await?;
            if found.is_none() && can_load {
                _seat = Some(self.wait_for_seat(&alias.key).await?);
                found = self.cached_by(alias, directives).await?;
            }
            if let Some(found) = found {
                return Ok(found);
            }
        }
        self.stats.note(Event::Miss);
        if !can_load {
            return Ok((None, Answer::UNCACHED));
        }
        self.preload_behind(&alias.key);
        self.search(alias, why, directives.no_store).await
    }

    async fn cached_by(
        self: &Arc<Self>,
        alias: &Alias,
        directives: Directives,
    ) -> Result<Option<Match>, Error> {
        let now = self.rules.now();
        // Asked first: a row that takes the alias is a hole until it is among the holders.
        let is_whole = self
            .tiers
            .preloaded(&alias.key, now)
            .is_some_and(|mark| self.tiers.memory.has_no_holes(&mark.cached));
        let holder = |key: Key| {
            Some((
                self.tiers
                    .live_in_memory(&key, now)
                    .filter(|found| found.aliases().keys.contains(&alias.key))?,
                key,
            ))
        };
        let listed = self.tiers.memory.holders(&alias.key);
        let holders: Vec<_> = listed.iter().cloned().filter_map(holder).collect();
        match &holders[..] {
            [(found, key)] if !self.rules.is_refresh_check_due(found, now) => {
                Ok(Some((Some(key.clone()), self.serve(key, found, now))))
            }
            [(_, key)] => {
                let answer = self.read(key, directives).await?;
                Ok(answer
                    .value
                    .as_ref()
                    .is_some_and(|value| self.has_alias(key, value, alias))
                    .then(|| (Some(key.clone()), answer)))
            }
            [] => {
                if !(is_whole && listed.is_empty() || self.remembers_absence(alias, now)) {
                    return Ok(None);
                }
                self.stats.note(Event::MemoryHit);
                Ok(Some((None, Answer::new(None, Source::Hit(Tier::Memory)))))
            }
            _ => {
                self.clear_in_emergency(alias).await;
                if self.collection().is_some() { Ok(None) } else { Err(self.duplicate(alias)) }
            }
        }
    }

    /// The row that takes the alias may lie in any shard of its partition.
    fn remembers_absence(&self, alias: &Alias, now: Timestamp) -> bool {
        let Some(absence) = self.tiers.live_in_memory(&alias.key, now) else { return false };
        let is_followed = |table: &Arc<Table>| {
            let trust = |shard| Trust { shard: shard as u8, ..absence.trust() };
            table.shards_beside(&alias.key).all(|shard| table.redis.vouches_for(trust(shard), now))
        };
        self.tiers.memory.is_unchanged_since(&absence.cached)
            && self.tiers.table.iter().all(is_followed)
    }

    async fn search(
        self: &Arc<Self>,
        alias: &Alias,
        why: Forwarded,
        no_store: bool,
    ) -> Result<Match, Error> {
        let _slot = self.enter(Priority::Foreground).await?;
        self.stats.note(Event::Load);
        let collector = RowCollector::begin(self, &alias.key, may_store(why, no_store));
        let is_match = |key: &Key, bytes: &Bytes| self.has_alias(key, &Value::new(bytes), alias);
        let collector = collector.overlay_unflushed(is_match).await?;
        let collector = self
            .gather(collector, alias.filter.clone(), self.rules.limits().max_value_size)
            .await?;
        // The origin knows nothing of a filter, and may find rows that the index leaves out.
        let matches: Vec<_> = collector
            .rows
            .iter()
            .filter(|(key, value)| self.has_alias(key, value, alias))
            .cloned()
            .collect();
        let loaded = |stored| Source::Loaded { why, stored, collapsed: false };
        match matches[..] {
            [] => Ok((None, Answer::new(None, loaded(collector.finish_absent())))),
            [(ref key, ref value)] => {
                let answer = Answer::new(Some(value.clone()), loaded(collector.verdict_on(key)));
                if why == Forwarded::Miss {
                    self.committer.note_new_row(&self.tiers).await;
                }
                Ok((Some(key.clone()), answer))
            }
            _ => Err(self.duplicate(alias)),
        }
    }

    fn has_alias(&self, key: &Key, value: &Value, alias: &Alias) -> bool {
        self.rules.aliases_of(key, value).is_some_and(|aliases| aliases.keys.contains(&alias.key))
    }

    /// Two entries with one alias suggest a change that nobody announced, and there may be more.
    async fn clear_in_emergency(self: &Arc<Self>, alias: &Alias) {
        {
            let mut last = self.state.last_emergency.lock();
            if last.is_some_and(|last| last.elapsed() < PAUSE_BETWEEN_EMERGENCIES) {
                return;
            }
            *last = Some(Instant::now());
        }
        tracing::warn!(cache = self.rules.spec.name, "it is cleared, as {}", self.duplicate(alias));
        _ = self.committer.commit(vec![Step::clear(&self.tiers)], Dependents::Clear).await;
    }

    fn duplicate(&self, alias: &Alias) -> Error {
        let (cache, index) =
            (&self.rules.spec.name, alias.filter.index.as_ref().map_or("", |(name, _)| name));
        Error::Conflict(format!(
            "several rows of `{cache}` have this `{index}`; make it unique, or filter the index"
        ))
    }
}
