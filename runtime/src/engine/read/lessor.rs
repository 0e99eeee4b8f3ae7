//! Reads whose loader is a remote caller.

use std::sync::Arc;

use bytes::Bytes;

use super::leases::{Leases, Parked, TERMS_PER_LEASE};
use super::pipeline::{Begun, ReadOutcome};
use crate::engine::load::{Endpoints, Load, Loadable, Prepared, fill_list_remotely, fill_remotely};
use crate::engine::rules::Priority;
use crate::engine::stats::Event;
use crate::engine::tiers::Subject;
use crate::model::{Answer, ClaimId, Error, Key, LoadError, Source, Stored, Value};

/// What a caller that loads by itself is told. With both, it uses the answer now and loads afterwards.
pub struct Leased<T = Option<Value>> {
    pub answer: Option<Answer<T>>,
    pub lease: Option<ClaimId>,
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
                    .renew_lease(key, id, tiers.rules.settings.load_timeout * TERMS_PER_LEASE)
                    .await?
            }
            None => false,
        })
    }

    /// Takes the holder's bytes, or none if it found no such value.
    pub async fn fill(
        &self,
        id: ClaimId,
        key: &Key,
        bytes: Option<Bytes>,
    ) -> Result<Stored, Error> {
        match self.take(id, key)? {
            Some(Parked::Entry(permit)) => permit.fulfil(bytes).await,
            _ => fill_remotely(&self.ends, id, key, bytes).await,
        }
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
                (None, Some(table)) => table.release(load.key(), id, true).await != Ok(false),
                (None, None) => false,
            };
        Ok(load.recover(tiers, if was_in_time { gave_up } else { rules.timed_out() }).await.ok())
    }

    fn take(&self, id: ClaimId, key: &Key) -> Result<Option<Parked>, Error> {
        self.leases.check(id, &self.ends.tiers, key).map(|()| self.leases.take(id))
    }
}
