//! One write's way through the tiers: to Redis if there is one, then to memory.

use std::sync::Arc;

use super::journal::{Journal, Notice};
use super::step::{Fence, StepOutcome, Terms};
use crate::engine::stats::{Event, Traffic};
use crate::engine::tiers::Tiers;
use crate::model::{
    Change, ClaimId, Entry, EntryId, Key, LoadError, NotStored, Selection, Unavailable, random_u64,
};
use crate::redis::{Debt, PendingWrite, Proviso, Receipt, Table, Written};

pub async fn write_entry(
    tiers: &Tiers,
    journal: &Journal,
    key: Key,
    entry: Option<Entry>,
    terms: Option<Terms>,
) -> StepOutcome {
    let value = tiers.rules.stats.is_recording().then(|| entry.as_ref()?.value.clone()).flatten();
    let outcome = match &tiers.table {
        Some(table) => write_to_redis(tiers, table, &key, entry, terms).await,
        None => Ok(write_to_memory(tiers, journal, &key, entry, terms)),
    };
    if !matches!(outcome, Ok((Err(NotStored::ConditionUnmet), _))) {
        tiers.rules.stats.note(Event::Write);
        tiers.rules.stats.record(|| Traffic::Written(key, value));
    }
    outcome
}

fn write_to_memory(
    tiers: &Tiers,
    journal: &Journal,
    key: &Key,
    entry: Option<Entry>,
    terms: Option<Terms>,
) -> (Result<(), NotStored>, Receipt) {
    let memory = &tiers.memory;
    let stored = match terms {
        Some(Terms::Confirmed(Fence::Local(guard))) if guard.is_from(memory) => guard.commit(entry),
        Some(Terms::If(test)) => memory.write_if(key, entry, &test),
        Some(_) => memory.write(key, None).and(Err(NotStored::Superseded)),
        None => memory.write(key, entry),
    };
    if stored == Err(NotStored::ConditionUnmet) {
        return (stored, Receipt::default());
    }
    let (cache, selection) = (tiers.rules.spec.clone(), Selection::Entry(key.clone()));
    (stored, journal.log(Notice::Changed { cache, selection, change: Change::Write }))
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
    let proviso = terms.map(|terms| proviso(tiers, key, entry.as_ref(), terms));
    let owed = match &proviso {
        Some(Proviso::Owed(Debt { owed, id, .. })) => Some((owed.clone(), *id)),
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
    let stored = match (written, owed) {
        (Written::Done(version), Some((owed, id))) => {
            if let Some(outbox) = &tiers.outbox {
                outbox.replay.keep(&tiers.rules.spec.name, table.place_of(key), version, id, owed);
            }
            Ok(())
        }
        (Written::Done(_), _) => Ok(()),
        (Written::Superseded, _) => Err(NotStored::Superseded),
        (Written::ConditionUnmet, _) => Err(NotStored::ConditionUnmet),
        (Written::RedisFull, Some(_)) => {
            return Err(
                Unavailable::new("it is at its `maxmemory`, so the write was not taken").into()
            );
        }
        (Written::RedisFull, _) => Err(NotStored::RedisFull),
        (Written::BacklogFull, _) => {
            tiers.outbox.iter().for_each(|outbox| outbox.backlog.notify_one());
            return Err(LoadError::Overloaded("max_unflushed_writes").into());
        }
    };
    Ok((stored, receipt))
}

fn proviso(tiers: &Tiers, key: &Key, entry: Option<&Entry>, terms: Terms) -> Proviso {
    match terms {
        Terms::Confirmed(Fence::Shared(intent)) => Proviso::Intended(intent),
        // An intent that Redis does not know counts as overtaken.
        Terms::Confirmed(Fence::Local(_)) => Proviso::Intended(ClaimId::random()),
        Terms::If(test) => Proviso::If(test),
        Terms::Behind(bytes) => Proviso::Owed(Debt {
            columns: tiers
                .outbox
                .as_ref()
                .map(|outbox| outbox.columns_of(bytes.as_ref()))
                .unwrap_or_default(),
            owed: PendingWrite { parts: tiers.rules.spec.key_as_json(key).to_string(), bytes },
            id: entry.map_or_else(|| EntryId(random_u64()), |entry| entry.id),
            max_unflushed: tiers.rules.limits().max_unflushed_writes,
        }),
    }
}
