//! A whole partition in the tiers.
//!
//! In memory a list is a mark that has its members' keys, and its rows are ordinary entries. So a write
//! changes one entry. Redis holds a list as one value, which any change to its partition removes.

use std::sync::Arc;

use super::Tiers;
use super::collector::{RowCollector, WORK_PER_ROW};
use super::lookup::{Finding, Found};
use crate::engine::context::work_on;
use crate::engine::rules::{Scan, Wanted};
use crate::model::{
    Aliases, ClaimId, Entry, Error, Key, Life, NotStored, Region, Rows, Stored, Tier, Value,
    decode_list, encode_list,
};
use crate::redis::Record;

/// The members of a list in memory.
pub struct ListEntries {
    pub entries: Vec<(Key, Found)>,
    /// The members that have no entry that will do.
    pub holes: Vec<Key>,
}

impl ListEntries {
    /// Long work for a long list. Fails if the rows are too large together.
    pub fn of(tiers: &Tiers, list: &Scan, mark: &Found, wanted: Wanted) -> Result<Self, Error> {
        let keys = mark.members(|members| Vec::from_iter(members.iter().cloned()));
        let (mut entries, mut holes, mut size) = (Vec::with_capacity(keys.len()), Vec::new(), 0);
        let now = tiers.rules.now();
        for key in keys {
            match tiers
                .in_memory(&key, now)
                .filter(|found| tiers.rules.accepts(wanted, found, found.notes(), now))
            {
                Some(found) => {
                    size += found.size();
                    list.check_size(size)?;
                    entries.push((key, found));
                }
                None => holes.push(key),
            }
        }
        Ok(Self { entries, holes })
    }

    pub fn rows(entries: Vec<(Key, Found)>) -> Vec<(Key, Value)> {
        let mut rows = Vec::with_capacity(entries.len());
        rows.extend(
            entries.into_iter().filter_map(|(key, found)| Some((key, found.cached.into_value()?))),
        );
        rows
    }
}

/// What going through a list's members costs, as a size of input.
pub fn work_of(mark: &Found) -> usize {
    mark.members(|members| members.len()) * WORK_PER_ROW
}

/// None unless every row is there.
pub async fn list_in_memory(
    tiers: &Arc<Tiers>,
    list: &Scan,
    wanted: Wanted,
) -> Option<Finding<Rows>> {
    let now = tiers.rules.now();
    let mark = tiers
        .peek(&list.key, now)
        .filter(|mark| tiers.rules.accepts(wanted, mark, mark.notes(), now))?;
    let (tiers, list) = (tiers.clone(), list.clone());
    work_on(work_of(&mark), move || {
        let members = ListEntries::of(&tiers, &list, &mark, wanted).ok()?;
        members.holes.is_empty().then(|| Finding {
            key: list.key,
            found: mark,
            content: ListEntries::rows(members.entries).into(),
        })
    })
    .await
}

/// One that is live is copied into memory.
pub async fn list_in_redis(
    tiers: &Arc<Tiers>,
    list: &Scan,
    wanted: Wanted,
) -> Option<Finding<Rows>> {
    let table = tiers.table.as_ref().filter(|_| tiers.rules.settings.enabled)?;
    let (mut collector, asked) = (RowCollector::begin(tiers, list, Ok(())), tiers.rules.now());
    let (Record { entry, bytes }, now) =
        (tiers.in_redis(table, &list.key).await?, tiers.rules.now());
    let rows = decode_list(
        &bytes.filter(|_| tiers.rules.accepts(wanted, &entry, entry.notes.as_deref(), now))?,
    )?;
    (collector.id, collector.written, collector.is_copy) = (entry.id, entry.written(), true);
    if !tiers.rules.is_live(&entry, now) {
        collector.may_store = Err(NotStored::Superseded);
    }
    let rows = collector.take(rows).await.ok()?.finish_list().await.rows;
    let cached = tiers.memory.unkept(&list.key, tiers.known_as_of(entry, &list.key, asked));
    Some(Finding {
        key: list.key.clone(),
        found: Found { cached, tier: Tier::Redis },
        content: rows.into(),
    })
}

/// Offers a whole list to Redis, under a claim. `life` has its id and times.
pub async fn share_list(
    tiers: &Tiers,
    list: &Key,
    claim: ClaimId,
    rows: &[(Key, Value)],
    mut life: Life,
    announce: bool,
) -> Stored {
    let (table, rules) = (tiers.table.as_ref().ok_or(NotStored::LeaseExpired)?, &tiers.rules);
    let (bytes, tags) =
        (encode_list(rows), Vec::from_iter(rules.spec.hooks.tags.then(Region::any_tag)));
    life.set_deadline(rules.settings.expire_after_access.end(rules.now()));
    let entry = Entry {
        life,
        value: Some(Value::new(&bytes)),
        tags: tags.clone().into(),
        aliases: Aliases::default(),
        notes: None,
    };
    let fits = rules.limits().check_value(bytes.len()).map_err(|_| NotStored::TooLarge);
    let filled = table
        .claims
        .fill(list, claim, fits.ok().and(tiers.offer(&entry)), &tags, None, announce)
        .await;
    filled.map_err(|_| NotStored::RedisDown)?.ok_or(NotStored::LeaseExpired)?.and(fits)
}
