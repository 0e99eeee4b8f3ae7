//! Taking in rows whose keys were not known beforehand. They go to this node's memory alone.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use foldhash::HashSet;

use super::Tiers;
use crate::engine::context::work_on;
use crate::engine::rules::Scan;
use crate::memory::{EntryView, ScanGuard};
use crate::model::{
    Cause, Entry, EntryId, Error, Facts, Key, NotStored, Stored, Timestamp, Trust, Value,
    random_u64,
};
use crate::policy::Circumstances;

/// What finding and sorting one row costs, as a size of input.
pub const WORK_PER_ROW: usize = 256;

/// Stores the rows of a list or a search as they arrive, behind the fence of a [`ScanGuard`].
pub struct RowCollector {
    tiers: Arc<Tiers>,
    scan: Scan,
    guard: ScanGuard,
    /// Of the list's mark, and of its copy in Redis.
    pub id: EntryId,
    pub may_store: Stored,
    /// Whether the rows come from Redis, and so have been rewritten.
    pub is_copy: bool,
    began: Instant,
    asked: Timestamp,
    /// When the rows were read from the origin.
    pub written: Timestamp,
    pub rows: Vec<(Key, Value)>,
    pub size: usize,
    holes: HashSet<Key>,
    /// The keys whose rows at the origin are behind.
    overlaid: HashSet<Key>,
    /// When the first row expires, or none if the policy keeps one out.
    expires: Option<Timestamp>,
}

/// A whole list, and whether memory has kept it.
pub struct CollectedRows {
    pub rows: Vec<(Key, Value)>,
    pub stored: Stored,
    /// Until when the rows may be kept as one value, if they may.
    pub expires: Option<Timestamp>,
}

impl RowCollector {
    /// Call it before asking for the rows.
    pub fn begin(tiers: &Arc<Tiers>, scan: &Scan, may_store: Stored) -> Self {
        let now = tiers.rules.now();
        Self {
            tiers: tiers.clone(),
            scan: scan.clone(),
            guard: tiers.memory.scan(&scan.key),
            id: EntryId(random_u64()),
            may_store,
            is_copy: false,
            began: Instant::now(),
            asked: now,
            written: now,
            rows: Vec::new(),
            size: 0,
            holes: HashSet::default(),
            overlaid: HashSet::default(),
            expires: Some(Timestamp::NEVER),
        }
    }

    /// Takes the `wanted` writes that the origin lacks, in place of its rows. Call it before asking for those.
    pub async fn overlay(
        self,
        writes: Vec<(Key, Option<Bytes>)>,
        wanted: impl Fn(&Key, &Bytes) -> bool,
    ) -> Result<Self, Error> {
        let overlaid = writes.iter().map(|(key, _)| key.clone()).collect();
        let rows = writes
            .into_iter()
            .filter_map(|(key, bytes)| {
                bytes.filter(|bytes| wanted(&key, bytes)).map(|bytes| (key, bytes))
            })
            .collect();
        Ok(Self { overlaid, ..self.take(rows).await? })
    }

    /// Fails for a row that is no value of this cache, and for rows that are too large together.
    pub async fn take(mut self, mut rows: Vec<(Key, Bytes)>) -> Result<Self, Error> {
        rows.retain(|(key, _)| !self.overlaid.contains(key));
        let size: usize = rows.iter().map(|(_, bytes)| bytes.len()).sum();
        self.size += size;
        self.scan.check_size(self.size)?;
        work_on(size + rows.len() * WORK_PER_ROW, move || {
            // Checked first, so that a refused list leaves nothing behind.
            let check = |(key, bytes): (Key, Bytes)| {
                Ok((key, self.tiers.rules.spec.check_value(&bytes, self.tiers.rules.limits())?))
            };
            let rows = rows.into_iter().map(check).collect::<Result<Vec<_>, Error>>()?;
            for (key, value) in rows {
                let value = self.store(&key, value)?;
                self.rows.push((key, value));
            }
            Ok(self)
        })
        .await
    }

    /// Returns what a reader gets.
    fn store(&mut self, key: &Key, value: Value) -> Result<Value, Error> {
        let (rules, memory) = (&self.tiers.rules, &self.tiers.memory);
        // A copy of the list from Redis may be older than what memory holds.
        let is_newer = |cached: &EntryView| cached.life().written() > self.written;
        let is_hole = self.may_store.is_err() || memory.inspect(key, is_newer) == Some(true);
        if is_hole && (self.is_copy || !rules.spec.hooks.rewrites) {
            self.holes.insert(key.clone());
            return Ok(value);
        }
        // The guard keeps the row out if its key changes meanwhile.
        let previous = (rules.spec.hooks.sees_previous && !self.is_copy)
            .then(|| self.tiers.peek(key, self.asked))
            .flatten();
        let previous = previous.filter(|found| found.has_value()).map(|found| found.to_entry());
        let circumstances = Circumstances {
            cause: if previous.is_some() { Cause::Refresh } else { Cause::Load },
            facts: Facts { took: Some(self.began.elapsed()), ..Facts::default() },
            previous,
            is_rewritten: self.is_copy,
        };
        let admitted = rules.judge_value(key, value.clone(), self.written, &circumstances)?;
        let served = admitted.value.unwrap_or(value);
        if is_hole {
            self.holes.insert(key.clone());
            return Ok(served);
        }
        self.expires = self
            .expires
            .zip(admitted.entry.as_ref())
            .map(|(first, entry)| first.min(entry.expires()));
        let entry = admitted.entry.map(|entry| self.known_here(entry, key));
        let is_admitted = entry.is_some();
        if self.guard.store(key, entry, &admitted.tags).is_err() || !is_admitted {
            self.holes.insert(key.clone());
        }
        Ok(served)
    }

    /// Marks the partition as whole, unless it has more rows than a hard limit allows.
    pub async fn finish_list(self) -> CollectedRows {
        work_on(self.rows.len() * WORK_PER_ROW, move || {
            let rules = &self.tiers.rules;
            let mut mark =
                self.tiers.known_as_of(rules.list_mark(self.written), &self.scan.key, self.asked);
            mark.id = self.id;
            let fits = rules.settings.has_room_for_list(self.rows.len());
            let may_store =
                self.may_store.and(if fits { Ok(()) } else { Err(NotStored::TooLarge) });
            let expires =
                self.expires.filter(|_| may_store.is_ok()).map(|first| first.min(mark.expires()));
            let members = self.rows.iter().map(|(key, _)| key.clone()).collect();
            CollectedRows {
                stored: may_store.and_then(|()| self.guard.complete(mark, members, self.holes)),
                rows: self.rows,
                expires,
            }
        })
        .await
    }

    /// Whether this row, which has been taken, was stored.
    pub fn verdict_on(&self, key: &Key) -> Stored {
        self.may_store.and(if self.holes.contains(key) {
            Err(NotStored::Superseded)
        } else {
            Ok(())
        })
    }

    /// Remembers, if the cache does, that no row has the alias.
    pub fn finish_absent(self) -> Stored {
        let absence = self.tiers.rules.judge_absence(None, self.written, &Circumstances::default());
        self.may_store.and(absence.verdict)?;
        let entry = absence.entry.map(|entry| self.known_here(entry, &self.scan.key));
        entry.map_or(Ok(()), |entry| self.guard.conclude(entry))
    }

    fn known_here(&self, entry: Entry, key: &Key) -> Entry {
        let mut entry = self.tiers.known_as_of(entry, key, self.asked);
        let trust = Trust { is_in_redis: false, ..entry.trust() };
        entry.set_trust(trust);
        entry
    }
}
