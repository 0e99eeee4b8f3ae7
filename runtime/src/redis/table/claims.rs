//! Claims: the fence across nodes, and their single-flight.
//!
//! A load is claimed before it begins, and may store only while its claim stands. A write or an
//! invalidation deletes it, and so does time, unless the loading node keeps renewing it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::layout::{Layout, Offer, encode_id};
use crate::model::{ClaimId, EntryId, Key, LONGEST, NotStored, Region, Stored, Test, Unavailable};
use crate::redis::record::{Record, list};
use crate::redis::scripts;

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

/// One table's loads, and writes to its origin, that are under way.
pub struct Claims {
    layout: Arc<Layout>,
}

impl Claims {
    pub(super) fn new(layout: Arc<Layout>) -> Self {
        Self { layout }
    }

    /// Notes that a write to the origin is about to begin. If that fails, the write will only remove.
    pub async fn intend(&self, key: &Key, lifetime: Duration) -> ClaimId {
        let intent = ClaimId::random();
        _ = self
            .layout
            .run_on::<()>(key, &scripts::INTEND, |call| {
                _ = call.arg(intent.to_string()).arg(lifetime.as_millis() as u64)
            })
            .await;
        intent
    }

    pub async fn claim(
        &self,
        key: &Key,
        claim: ClaimId,
        terms: ClaimTerms,
    ) -> Result<Claimed, Unavailable> {
        let claiming = self.layout.run_on(key, &scripts::CLAIM, |call| {
            call.arg(claim.to_string())
                .arg(self.claim_lifetime_ms())
                .arg(list(&Region::around(&self.layout.spec, key)));
            call.arg(terms.is_exclusive).arg(terms.takes_entry);
            call.arg(terms.seen.map(encode_id).unwrap_or_default());
        });
        let (outcome, found): (String, Option<(Bytes, Bytes)>) = claiming.await?;
        Ok(
            match (
                outcome.as_str(),
                found.and_then(|(meta, stored)| self.layout.decode(&meta, stored)),
            ) {
                (_, Some(record)) => Claimed::Found(Box::new(record)),
                ("granted", _) => Claimed::Granted,
                ("busy", _) => Claimed::Busy,
                ("full", _) => Claimed::Full,
                // An entry that cannot be read. The load replaces it.
                _ => {
                    Box::pin(self.claim(key, claim, ClaimTerms { takes_entry: false, ..terms }))
                        .await?
                }
            },
        )
    }

    /// None if it does not stand.
    pub async fn age(&self, key: &Key, claim: ClaimId) -> Result<Option<Duration>, Unavailable> {
        let asking = self.layout.run_on::<Option<u64>>(key, &scripts::CLAIM_AGE, |call| {
            _ = call.arg(claim.to_string())
        });
        Ok(asking.await?.map(Duration::from_micros))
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
        let setting = self.layout.run_on(key, &scripts::CLAIM_STATUS, |call| {
            call.arg(claim.to_string()).arg(action).arg(self.claim_lifetime_ms()).arg(announce);
            call.arg(longest.as_millis() as u64);
        });
        setting.await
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
        let (own_write, encoded) =
            (self.layout.expect_own_write(key, offer), self.layout.encode_offer(key, offer));
        let filling = self.layout.run_on(key, &scripts::FILL, |call| {
            call.arg(claim.to_string())
                .arg(announce)
                .arg(list(Region::around(&self.layout.spec, key).iter().chain(tags)))
                .arg(test.map(|test| self.layout.encode_test(test)).unwrap_or_default());
            encoded.push(call);
        });
        let outcome: String = filling.await?;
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

    fn claim_lifetime_ms(&self) -> u64 {
        self.layout.shards.spec.claim_lifetime.as_millis() as u64
    }
}
