//! Writes to several entries that are all made at one moment, or none.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use super::entry_write::{note_begun, note_in_journal};
use super::journal::Journal;
use super::step::{Step, StepOutcome};
use crate::engine::stats::Event;
use crate::engine::tiers::Tiers;
use crate::memory::MemoryCache;
use crate::model::{Entry, Key, NotStored, Stored, Test};
use crate::redis::{Member, Receipt, Written, write_together};

/// What an entry must be for a commit to be made.
pub struct Premise {
    pub cache: Arc<Tiers>,
    pub key: Key,
    pub test: Test,
}

/// Keeps readers, who lock one entry at a time, from seeing half of such writes in a lone node's memory.
#[derive(Default)]
pub struct Gate {
    /// Odd while it is shut.
    passages: AtomicU64,
    shut: Mutex<()>,
}

struct Write {
    cache: Arc<Tiers>,
    key: Key,
    entry: Option<Entry>,
    verdict: Stored,
}

impl Gate {
    /// Waits for the writes that are being made. If a later call returns the same, none were made in between.
    #[inline]
    pub fn pass(&self) -> u64 {
        match self.passages.load(SeqCst) {
            open if open % 2 == 0 => open,
            _ => {
                let _shut = self.shut.lock();
                self.passages.load(SeqCst)
            }
        }
    }

    fn shut_for<T>(&self, write: impl FnOnce() -> T) -> T {
        let _shut = self.shut.lock();
        self.passages.fetch_add(1, SeqCst);
        let written = write();
        self.passages.fetch_add(1, SeqCst);
        written
    }
}

/// The steps are writes with no terms. With Redis, all the keys share a link. None if a premise does not hold.
pub async fn take_together(
    journal: &Journal,
    gate: &Gate,
    premises: &[Premise],
    steps: Vec<Step>,
) -> Option<Vec<StepOutcome>> {
    let writes = Vec::from_iter(steps.into_iter().filter_map(|step| match step {
        Step::Write { cache, key, entry, verdict, .. } => {
            Some(Write { cache, key, entry, verdict })
        }
        _ => None,
    }));
    writes.iter().for_each(|write| note_begun(&write.cache, &write.key, write.entry.as_ref()));
    let mut caches =
        premises.iter().map(|one| &one.cache).chain(writes.iter().map(|one| &one.cache));
    if caches.any(|cache| cache.table.is_some()) {
        in_redis(premises, writes).await
    } else {
        in_memory(journal, gate, premises, &writes)
    }
}

fn in_memory(
    journal: &Journal,
    gate: &Gate,
    premises: &[Premise],
    writes: &[Write],
) -> Option<Vec<StepOutcome>> {
    let tests = Vec::from_iter(premises.iter().map(|one| (&one.cache.memory, &one.key, &one.test)));
    let entries = writes.iter().map(|write| (&write.cache.memory, &write.key, write.entry.clone()));
    let outcomes = gate.shut_for(|| MemoryCache::write_together(&tests, entries.collect()))?;
    let note = |(Write { cache, key, verdict, .. }, stored): (&Write, Stored)| {
        Ok((verdict.and(stored), Journal::receipt(note_in_journal(cache, journal, key))))
    };
    Some(writes.iter().zip(outcomes).map(note).collect())
}

async fn in_redis(premises: &[Premise], mut writes: Vec<Write>) -> Option<Vec<StepOutcome>> {
    let guards = Vec::from_iter(writes.iter().map(|write| write.cache.memory.guard(&write.key)));
    for Write { cache, key, entry, .. } in &mut writes {
        *entry = entry.take().map(|entry| cache.known_as_of(entry, key, cache.rules.now()));
    }
    let tested = premises.iter().filter_map(|Premise { cache, key, test }| {
        Some(Member { table: cache.table.as_ref()?, key, test: Some(*test), write: None })
    });
    let written = writes.iter().filter_map(|Write { cache, key, entry, .. }| {
        let offer = entry.as_ref().and_then(|entry| cache.offer(entry));
        Some(Member { table: cache.table.as_ref()?, key, test: None, write: Some(offer) })
    });
    let (stored, mut receipt) = match write_together(&Vec::from_iter(tested.chain(written))).await {
        Ok((Written::ConditionUnmet, _)) => return None,
        Ok((Written::RedisFull, receipt)) => (Err(NotStored::RedisFull), receipt),
        Ok((_, receipt)) => (Ok(()), receipt),
        Err(why) => {
            guards.into_iter().for_each(|guard| _ = guard.commit(None));
            return Some(vec![Err(why.into())]);
        }
    };
    let mut outcomes = Vec::new();
    for (Write { cache, entry, verdict, .. }, guard) in writes.into_iter().zip(guards) {
        _ = guard.commit(entry.filter(|_| stored.is_ok()));
        cache.rules.stats.note(Event::Write);
        outcomes.push(Ok((verdict.and(stored), std::mem::take::<Receipt>(&mut receipt))));
    }
    Some(outcomes)
}
