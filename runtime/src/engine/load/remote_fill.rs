//! Filling a lease that another node granted. Only its claim in Redis fences it.

use bytes::Bytes;

use super::permit::Endpoints;
use super::scan_fill::check_members;
use crate::engine::tiers::{Basis, Tiers, Tries, share_list};
use crate::model::{Cause, ClaimId, Error, Key, Life, Loaded, NotStored, Stored, Tier};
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
        let Ok(Basis { previous, test }) = tries.next(tiers, key, Tier::Redis).await else {
            return Ok(Err(NotStored::RedisDown));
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
        _ = guard.commit(entry);
    }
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
    let rules = &tiers.rules;
    check_members(&rules.spec, list, &rows)?;
    // Only the node that granted it knows which writes the origin lacked then.
    if let Some(table) = tiers.table.as_ref().filter(|_| rules.writes_behind()) {
        _ = table.claims.release(list, id, true).await;
        return Ok(Err(NotStored::Superseded));
    }
    let now = rules.now();
    let (mut values, mut expires) = (Vec::new(), rules.settings.expire_after_write.end(now));
    for (key, bytes) in rows {
        let admitted =
            rules.judge(&key, rules.check(Some(bytes)).await?, Circumstances::default()).await?;
        let Some((entry, value)) = admitted.entry.zip(admitted.value) else {
            return Ok(admitted.verdict);
        };
        expires = expires.min(entry.expires());
        values.push((key, value));
    }
    Ok(share_list(tiers, list, id, &values, Life::new(now, expires), true).await)
}
