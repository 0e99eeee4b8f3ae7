//! Claims: the fence across nodes, and their single-flight.
//!
//! A load is claimed before it begins, and may store only while its claim stands. A write or an
//! invalidation deletes it, and so does time, unless the loading node keeps renewing it.

use std::time::Duration;

use bytes::Bytes;

use super::record::{Record, list};
use super::write::encode_test;
use super::{Offer, Table, scripts};
use crate::model::{ClaimId, EntryId, Key, LONGEST, NotStored, Region, Stored, Test, Unavailable};

/// What a load will do without, when it asks for a claim.
#[derive(Clone, Copy)]
pub struct ClaimTerms {
    /// Whether to wait for another load instead of running beside it.
    pub is_exclusive: bool,
    /// Whether an entry that has arrived makes the load needless.
    pub takes_entry: bool,
    /// An entry that does not.
    pub seen: Option<EntryId>,
}

/// The answer to a request for a claim.
pub enum Claimed {
    Granted,
    /// Another load is under way, and its end will be logged.
    Busy,
    Found(Box<Record>),
    /// Redis has no room, so the result cannot be stored.
    Full,
}

impl Table {
    pub async fn claim(
        &self,
        key: &Key,
        claim: ClaimId,
        terms: ClaimTerms,
    ) -> Result<Claimed, Unavailable> {
        let claiming = self.run_on(key, &scripts::CLAIM, |call, _| {
            call.arg(claim.to_string())
                .arg(self.claim_lifetime_ms())
                .arg(list(&Region::around(&self.spec, key)));
            call.arg(terms.is_exclusive).arg(terms.takes_entry);
            call.arg(terms.seen.map(|id| format!("{:x}", id.0)).unwrap_or_default());
        });
        let (_, (outcome, found)): (_, (String, Option<(Bytes, Bytes)>)) = claiming.await?;
        Ok(match (outcome.as_str(), found.and_then(|found| self.decode(found))) {
            (_, Some(record)) => Claimed::Found(Box::new(record)),
            ("granted", _) => Claimed::Granted,
            ("busy", _) => Claimed::Busy,
            ("full", _) => Claimed::Full,
            // An entry that cannot be read. The load replaces it.
            _ => {
                Box::pin(self.claim(key, claim, ClaimTerms { takes_entry: false, ..terms })).await?
            }
        })
    }

    /// None if it does not stand.
    pub async fn claim_age(
        &self,
        key: &Key,
        claim: ClaimId,
    ) -> Result<Option<Duration>, Unavailable> {
        let asking = self.run_on::<Option<u64>>(key, &scripts::CLAIM_AGE, |call, _| {
            _ = call.arg(claim.to_string())
        });
        Ok(asking.await?.1.map(Duration::from_micros))
    }

    /// Returns whether the claim still stands.
    pub async fn renew(&self, key: &Key, claim: ClaimId) -> Result<bool, Unavailable> {
        self.set_status(key, claim, "renew", false, LONGEST).await
    }

    /// Likewise for another node's lease, which is told. One that is older than `longest` has ended.
    pub async fn renew_lease(
        &self,
        key: &Key,
        claim: ClaimId,
        longest: Duration,
    ) -> Result<bool, Unavailable> {
        self.set_status(key, claim, "renew", true, longest).await
    }

    /// Ends a claim with no result.
    pub async fn release(
        &self,
        key: &Key,
        claim: ClaimId,
        announce: bool,
    ) -> Result<bool, Unavailable> {
        self.set_status(key, claim, "release", announce, LONGEST).await
    }

    async fn set_status(
        &self,
        key: &Key,
        claim: ClaimId,
        action: &str,
        announce: bool,
        longest: Duration,
    ) -> Result<bool, Unavailable> {
        let setting = self.run_on(key, &scripts::CLAIM_STATUS, |call, _| {
            call.arg(claim.to_string()).arg(action).arg(self.claim_lifetime_ms()).arg(announce);
            call.arg(longest.as_millis() as u64);
        });
        Ok(setting.await?.1)
    }

    /// Ends a claim by replacing or removing the entry. None if there is no such claim.
    /// An invalidation of any of `tags` since the claim also keeps the result out. If the entry fails `test`, the claim stands.
    pub async fn fill(
        &self,
        key: &Key,
        claim: ClaimId,
        offer: Option<Offer<'_>>,
        tags: &[Region],
        test: Option<&Test>,
        announce: bool,
    ) -> Result<Option<Stored>, Unavailable> {
        let own_write = self.expect_own_write(key, offer);
        let filling = self.run_on(key, &scripts::FILL, |call, _| {
            call.arg(claim.to_string())
                .arg(announce)
                .arg(list(Region::around(&self.spec, key).iter().chain(tags)))
                .arg(test.map(encode_test).unwrap_or_default());
            self.encode_offer(key, offer).push(call);
        });
        let (_, outcome): (_, String) = filling.await?;
        Ok(match outcome.as_str() {
            "done" => {
                own_write.confirm();
                Some(Ok(()))
            }
            "full" => Some(Err(NotStored::RedisFull)),
            "unmet" => Some(Err(NotStored::ConditionUnmet)),
            "superseded" => Some(Err(NotStored::Superseded)),
            _ => None,
        })
    }

    pub(super) fn claim_lifetime_ms(&self) -> u64 {
        self.redis.spec.claim_lifetime.as_millis() as u64
    }
}
