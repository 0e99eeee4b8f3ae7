//! One write's way through the tiers: to Redis if there is one, then to memory.

use std::sync::Arc;

use super::journal::{Journal, Notice};
use super::step::{Fence, StepOutcome, Terms};
use crate::engine::stats::Event;
use crate::engine::tiers::Tiers;
use crate::model::{
    Change, ClaimId, Entry, Key, LoadError, NotStored, Selection, Stored, Unavailable,
};
use crate::redis::{Proviso, Table, Written};

pub async fn write_entry(
    tiers: &Tiers,
    journal: &Journal,
    key: Key,
    entry: Option<Entry>,
    terms: Option<Terms>,
) -> StepOutcome {
    let Some(table) = &tiers.table else {
        let (stored, serial) = write_to_memory(tiers, journal, &key, entry, terms);
        return Ok((stored, Journal::receipt(serial)));
    };
    note_begun(tiers, &key, entry.as_ref());
    let outcome = write_to_redis(tiers, table, &key, entry, terms).await;
    if !matches!(outcome, Ok((Err(NotStored::ConditionUnmet), _))) {
        tiers.rules.stats.note(Event::Write);
    }
    outcome
}

#[inline]
pub fn note_begun(tiers: &Tiers, key: &Key, entry: Option<&Entry>) {
    tiers.journal.note_own(&Selection::Entry(key.clone()), entry.map(|entry| entry.id));
}

/// For a node with no Redis. Also returns the write's serial in the journal, or zero.
#[inline]
pub fn write_to_memory(
    tiers: &Tiers,
    journal: &Journal,
    key: &Key,
    entry: Option<Entry>,
    terms: Option<Terms>,
) -> (Stored, u64) {
    note_begun(tiers, key, entry.as_ref());
    let memory = &tiers.memory;
    let stored = match terms {
        Some(Terms::Confirmed(Fence::Local(guard))) if guard.is_from(memory) => guard.commit(entry),
        Some(Terms::If(test)) => memory.write_if(key, entry, &test),
        Some(_) => memory.write(key, None).and(Err(NotStored::Superseded)),
        None => memory.write(key, entry),
    };
    if stored == Err(NotStored::ConditionUnmet) {
        return (stored, 0);
    }
    (stored, note_in_journal(tiers, journal, key))
}

/// Counts a write to a lone node's memory, and returns its serial.
#[inline]
pub fn note_in_journal(tiers: &Tiers, journal: &Journal, key: &Key) -> u64 {
    tiers.rules.stats.note(Event::Write);
    let (cache, selection) = (tiers.rules.spec.clone(), Selection::Entry(key.clone()));
    journal.append(Notice::Changed { cache, selection, change: Change::Write })
}

async fn write_to_redis(
    tiers: &Tiers,
    table: &Arc<Table>,
    key: &Key,
    entry: Option<Entry>,
    terms: Option<Terms>,
) -> StepOutcome {
    let guard = tiers.memory.guard(key);
    let entry = entry.map(|entry| tiers.known_as_of(entry, key, tiers.rules.now()));
    let proviso = terms.map(proviso);
    let debt = match &proviso {
        Some(Proviso::Owed(debt)) => Some(debt.clone()),
        _ => None,
    };
    let outcome =
        table.write(key, entry.as_ref().and_then(|entry| tiers.offer(entry)), proviso).await;
    match outcome {
        Ok((Written::BacklogFull | Written::ConditionUnmet, _)) => {}
        Ok((Written::Done(_), _)) => _ = guard.commit(entry),
        _ => _ = guard.commit(None),
    }
    let (written, receipt) = outcome?;
    let stored = match (written, debt) {
        (Written::Done(version), Some(debt)) => {
            if let Some(outbox) = &tiers.outbox {
                outbox.keep_copy(key, version, debt);
            }
            Ok(())
        }
        (Written::Done(_), _) => Ok(()),
        (Written::Superseded, _) => Err(NotStored::Superseded),
        (Written::ConditionUnmet, _) => Err(NotStored::ConditionUnmet),
        (Written::RedisFull, Some(_)) => {
            return Err(Unavailable::full().into());
        }
        (Written::RedisFull, _) => Err(NotStored::RedisFull),
        (Written::BacklogFull, _) => {
            tiers.outbox.iter().for_each(|outbox| outbox.backlog.notify_one());
            return Err(LoadError::Overloaded("max_unflushed_writes").into());
        }
    };
    Ok((stored, receipt))
}

fn proviso(terms: Terms) -> Proviso {
    match terms {
        Terms::Confirmed(Fence::Shared(intent)) => Proviso::Intended(intent),
        // An intent that Redis does not know counts as overtaken.
        Terms::Confirmed(Fence::Local(_)) => Proviso::Intended(ClaimId::random()),
        Terms::If(test) => Proviso::If(test),
        Terms::Behind(debt) => Proviso::Owed(debt),
    }
}
