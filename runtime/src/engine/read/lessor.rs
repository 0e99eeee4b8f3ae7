//! Reads whose loader is a remote caller.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, stream};

use super::leases::{Leases, Parked, TERMS_PER_LEASE};
use super::pipeline::{Begun, ReadOutcome};
use crate::engine::load::{
    Endpoints, FillPermit, Load, Loadable, Prepared, fill_list_remotely, fill_remotely,
};
use crate::engine::rules::Priority;
use crate::engine::stats::Event;
use crate::engine::tiers::Subject;
use crate::model::{Answer, ClaimId, Error, Key, LoadError, Loaded, Source, Stored, Value};

const MAX_CONCURRENT_FILLS: usize = 512;

/// What a caller that loads by itself is told. With both, it uses the answer now and loads afterwards.
pub struct Leased<T = Option<Value>> {
    pub answer: Option<Answer<T>>,
    pub lease: Option<ClaimId>,
}

/// What has come of a fill.
pub struct Filled {
    pub stored: Stored,
    /// What the other readers get. None if the lease is not held on this node.
    pub answer: Option<Answer>,
}

/// Lends one cache's permits out, and takes them back.
pub struct Lessor {
    ends: Arc<Endpoints>,
    leases: Arc<Leases>,
}

impl Lessor {
    pub fn new(ends: Arc<Endpoints>, leases: Arc<Leases>) -> Self {
        Self { ends, leases }
    }

    /// Turns what a read needs loaded into a lease.
    pub async fn lend<S: Loadable<Permit: Into<Parked>>>(
        &self,
        begun: Begun<S>,
    ) -> Leased<S::Content> {
        let (answer, permit) = match begun {
            ReadOutcome::Answered(answer) => (Some(answer), None),
            ReadOutcome::Load(permit) => (None, Some(permit)),
            ReadOutcome::Behind(answer, pending) => {
                match pending.prepare(Priority::NowOrNever).await {
                    Ok(Prepared::Ready(permit)) => (Some(answer), Some(permit)),
                    Ok(Prepared::Needless(newer)) => (Some(newer), None),
                    Err(_) => (Some(answer), None),
                }
            }
        };
        Leased { answer, lease: permit.map(|permit| self.leases.grant(permit.into())) }
    }

    /// Gives the holder another `load_timeout`. False if the lease has ended.
    pub async fn renew(&self, id: ClaimId, key: &Key) -> Result<bool, Error> {
        let tiers = &self.ends.tiers;
        self.leases.check(id, tiers, key)?;
        Ok(match &tiers.table {
            _ if self.leases.extend(id) => true,
            Some(table) => {
                table
                    .claims
                    .renew_lease(key, id, tiers.rules.settings.load_timeout * TERMS_PER_LEASE)
                    .await?
            }
            None => false,
        })
    }

    /// Turns the permits of a batch into one lease, if it has any.
    pub fn lend_together(&self, id: ClaimId, permits: Vec<FillPermit>) -> Option<ClaimId> {
        let has_any = !permits.is_empty();
        self.leases.grant_together(id, permits.into_iter().map(Parked::from).collect());
        has_any.then_some(id)
    }

    /// Takes what the holder has loaded.
    pub async fn fill(&self, id: ClaimId, key: &Key, loaded: Loaded) -> Result<Filled, Error> {
        let permit = self.take(id, key)?;
        self.fill_with(permit, id, key, loaded).await
    }

    async fn fill_with(
        &self,
        permit: Option<Parked>,
        id: ClaimId,
        key: &Key,
        loaded: Loaded,
    ) -> Result<Filled, Error> {
        match permit {
            Some(Parked::Entry(permit)) => permit
                .fulfil(loaded)
                .await
                .map(|(answer, stored)| Filled { stored, answer: Some(answer) }),
            _ => fill_remotely(&self.ends, id, key, loaded)
                .await
                .map(|stored| Filled { stored, answer: None }),
        }
    }

    /// Fills the keys of a batch's lease, and hands any that are left out to their waiters. If one is no
    /// value of this cache or is not in the lease, none is filled.
    pub async fn fill_together(
        &self,
        id: ClaimId,
        loaded: Vec<(Key, Loaded)>,
    ) -> Result<Vec<Result<Filled, Error>>, Error> {
        let tiers = &self.ends.tiers;
        for (index, (key, loaded)) in loaded.iter().enumerate() {
            self.leases.check(id, tiers, key)?;
            tiers.rules.check(loaded.bytes.clone()).await.map_err(|error| error.in_item(index))?;
        }
        let fill = async |(key, loaded): (Key, Loaded)| {
            self.fill_with(self.leases.take(id, tiers, &key), id, &key, loaded).await
        };
        let filled = stream::iter(loaded).map(fill).buffered(MAX_CONCURRENT_FILLS).collect().await;
        self.leases.end(id);
        Ok(filled)
    }

    /// As [`renew`](Self::renew), for the keys of a batch's lease.
    pub async fn renew_together(&self, id: ClaimId, keys: &[Key]) -> Result<bool, Error> {
        let renewed = try_join_all(keys.iter().map(|key| self.renew(id, key))).await?;
        Ok(renewed.contains(&true))
    }

    /// As [`give_up`](Self::give_up), for the keys of a batch's lease.
    pub async fn give_up_together(
        &self,
        id: ClaimId,
        keys: &[Key],
    ) -> Result<Vec<Option<Answer>>, Error> {
        let stand_ins = try_join_all(keys.iter().map(|key| self.give_up(id, key.clone()))).await?;
        self.leases.end(id);
        Ok(stand_ins)
    }

    /// Takes the rows that the holder of a list's lease has loaded.
    pub async fn fill_list(
        &self,
        id: ClaimId,
        list: &Key,
        rows: Vec<(Key, Bytes)>,
    ) -> Result<Stored, Error> {
        let Some(Parked::List(permit)) = self.take(id, list)? else {
            return fill_list_remotely(&self.ends.tiers, id, list, rows).await;
        };
        Ok(match permit.fulfil(rows).await?.source {
            Source::Loaded { stored, .. } => stored,
            _ => Ok(()),
        })
    }

    /// The holder's load failed. Returns a stand-in or fallback, if there is one.
    pub async fn give_up<S: Subject>(
        &self,
        id: ClaimId,
        subject: S,
    ) -> Result<Option<Answer<S::Content>>, Error> {
        // It stands in from the layout in force: one that has ended hears of no invalidation.
        let (tiers, rules) = (&self.ends.tiers, &self.ends.tiers.rules);
        let (mut load, gave_up) =
            (Load::after_miss(subject, rules), LoadError::failed("the lease's holder gave up"));
        let was_in_time =
            match (self.take(id, load.key())?.map(|permit| permit.why()), &tiers.table) {
                (Some(why), _) => {
                    rules.stats.note_fault(Event::LoadFailure, &gave_up);
                    load.why = why;
                    true
                }
                (None, Some(table)) => {
                    table.claims.release(load.key(), id, true).await != Ok(false)
                }
                (None, None) => false,
            };
        Ok(load.recover(tiers, if was_in_time { gave_up } else { rules.timed_out() }).await.ok())
    }

    fn take(&self, id: ClaimId, key: &Key) -> Result<Option<Parked>, Error> {
        self.leases
            .check(id, &self.ends.tiers, key)
            .map(|()| self.leases.take(id, &self.ends.tiers, key))
    }
}
