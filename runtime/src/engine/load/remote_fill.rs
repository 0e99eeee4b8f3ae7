//! Filling a lease that another node granted. Only its claim in Redis fences it.

use bytes::Bytes;

use super::permit::Endpoints;
use super::scan_fill::check_members;
use crate::engine::stats::Traffic;
use crate::engine::tiers::{Basis, Tiers, Tries, share_list};
use crate::model::{Cause, ClaimId, Error, Key, Life, Loaded, NotStored, Stored, Tier, Value};
use crate::policy::Circumstances;

/// Takes what a key's holder has loaded.
pub async fn fill_remotely(
    Endpoints { tiers, committer, .. }: &Endpoints,
    id: ClaimId,
    key: &Key,
    mut loaded: Loaded,
) -> Result<Stored, Error> {
    let Some(table) = &tiers.table else { return Ok(Err(NotStored::LeaseExpired)) };
    let (value, mut tries) = (tiers.rules.check(loaded.bytes.take()).await?, Tries::new());
    // Another node has granted it, so only Redis knows when it began.
    loaded.facts.took = match loaded.facts.took {
        None if tiers.rules.spec.hooks.admit => table.claims.age(key, id).await.ok().flatten(),
        took => took,
    };
    let (admitted, entry, guard, stored) = loop {
        let Basis { previous, test } = match tries.next(tiers, key, Tier::Redis).await {
            Ok(basis) => basis,
            Err(Error::Unavailable(_)) => return Ok(Err(NotStored::RedisDown)),
            Err(_) => return Ok(Err(NotStored::Superseded)),
        };
        let cause = if previous.is_some() { Cause::Refresh } else { Cause::Load };
        let circumstances =
            Circumstances { cause, facts: loaded.facts.clone(), previous, is_rewritten: false };
        let mut admitted = tiers.rules.judge(key, value.clone(), circumstances).await?;
        tiers.rules.apply_wishes(&mut admitted, &loaded);
        let (guard, now) = (tiers.memory.guard(key), tiers.rules.now());
        let entry = admitted.entry.take().map(|entry| tiers.known_as_of(entry, key, now));
        let fence = [admitted.tags.known(), &guard.earlier_tags].concat();
        let offer = entry.as_ref().and_then(|entry| tiers.offer(entry));
        let filled = table.claims.fill(key, id, offer, &fence, test.as_ref(), true).await;
        match filled
            .unwrap_or(Some(Err(NotStored::RedisDown)))
            .unwrap_or(Err(NotStored::LeaseExpired))
        {
            Err(NotStored::ConditionUnmet) => {}
            stored => break (admitted, entry, guard, stored),
        }
    };
    if stored.is_ok() {
        // Behind, it may be older than a write of this node's that Redis has lost. A read finds out.
        _ = guard.commit(entry.filter(|_| !tiers.rules.writes_behind()));
    }
    tiers
        .rules
        .stats
        .record(|| Traffic::Loaded(key.clone(), admitted.judged.clone(), loaded.facts));
    // Only the node that granted the lease knows whether a miss led to it.
    if admitted.value.is_some() {
        committer.note_new_row(tiers).await;
    }
    Ok(stored.and(admitted.verdict))
}

/// Such a list goes to Redis alone.
pub async fn fill_list_remotely(
    tiers: &Tiers,
    id: ClaimId,
    list: &Key,
    rows: Vec<(Key, Bytes)>,
) -> Result<Stored, Error> {
    let judged = judge_list(tiers, list, rows).await;
    if let Ok(Ok((values, life))) = judged {
        return Ok(share_list(tiers, list, id, &values, life, true).await);
    }
    // Or the node that granted it would keep its readers waiting.
    if let Some(table) = &tiers.table {
        _ = table.claims.release(list, id, true).await;
    }
    judged.map(|verdict| verdict.map(drop))
}

/// The rows as they are stored, and their life together; or why the list is kept out.
async fn judge_list(
    tiers: &Tiers,
    list: &Key,
    rows: Vec<(Key, Bytes)>,
) -> Result<Result<(Vec<(Key, Value)>, Life), NotStored>, Error> {
    let rules = &tiers.rules;
    check_members(&rules.spec, list, &rows)?;
    // Only the node that granted it knows which writes the origin lacked then.
    if rules.writes_behind() {
        return Ok(Err(NotStored::Superseded));
    }
    if !rules.settings.has_room_for_list(rows.len()) {
        return Ok(Err(NotStored::TooLarge));
    }
    let now = rules.now();
    let (mut values, mut expires) = (Vec::new(), rules.list_mark(now).expires());
    for (key, bytes) in rows {
        let admitted =
            rules.judge(&key, rules.check(Some(bytes)).await?, Circumstances::default()).await?;
        let Some((entry, value)) = admitted.entry.zip(admitted.value) else {
            return Ok(Err(admitted.verdict.err().unwrap_or(NotStored::Rejected)));
        };
        expires = expires.min(entry.expires());
        values.push((key, value));
    }
    Ok(Ok((values, Life::new(now, expires))))
}
