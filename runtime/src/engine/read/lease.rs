//! Leases: permits that wait for a remote caller to come back with the value.
//!
//! With Redis a lease is a claim, so its holder may come back to any node.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use super::list::{ListOutcome, Listing};
use super::reader::ReadOutcome;
use crate::engine::cache::Cache;
use crate::engine::load::{FillPermit, ListFillPermit, Load, Prepared};
use crate::engine::rules::Priority;
use crate::engine::stats::Event;
use crate::model::{Answer, ClaimId, Directives, Error, Key, LoadError, NotStored, Source, Stored};

/// With both, the caller uses the answer now and loads afterwards.
pub struct Leased {
    pub answer: Option<Answer>,
    pub lease: Option<ClaimId>,
}

/// The leases that this node has granted.
#[derive(Default)]
pub struct Leases(Mutex<HashMap<ClaimId, Lease>>);

pub enum Parked {
    Entry(FillPermit),
    List(Box<ListFillPermit>),
}

impl Parked {
    fn subject(&self) -> (&Cache, &Key, Option<ClaimId>) {
        match self {
            Self::Entry(permit) => (permit.cache(), permit.key(), permit.claim_id()),
            Self::List(permit) => (&permit.cache, &permit.list, permit.claim_id()),
        }
    }
}

struct Lease {
    permit: Parked,
    term: Duration,
    expires: Instant,
    _timer: AbortOnDropHandle<Option<()>>,
}

impl Leases {
    pub fn extend(&self, id: ClaimId) -> bool {
        self.0
            .lock()
            .get_mut(&id)
            .map(|lease| lease.expires = Instant::now() + lease.term)
            .is_some()
    }

    pub fn take(&self, id: ClaimId) -> Option<Parked> {
        self.0.lock().remove(&id).map(|lease| lease.permit)
    }

    pub fn clear(&self) {
        drop(std::mem::take(&mut *self.0.lock()));
    }
}

impl Cache {
    /// Reads for a caller that loads by itself.
    pub async fn lease(
        self: &Arc<Self>,
        key: &Key,
        directives: Directives,
    ) -> Result<Leased, Error> {
        let (answer, permit) = match self.begin(key, directives).await? {
            ReadOutcome::Answered(answer) => (Some(answer), None),
            ReadOutcome::Load(permit) => (None, Some(permit)),
            ReadOutcome::Behind(answer, leader) => match leader.prepare(Priority::NowOrNever).await
            {
                Ok(Prepared::Ready(permit)) => (Some(answer), Some(permit)),
                Ok(Prepared::Needless(newer)) => (Some(newer), None),
                Err(_) => (Some(answer), None),
            },
        };
        Ok(Leased { answer, lease: permit.map(|permit| self.grant(Parked::Entry(permit))) })
    }

    /// Reads a list for a caller that loads by itself. With no list, it gets a lease.
    pub async fn lease_list(
        self: &Arc<Self>,
        list: &Key,
        directives: Directives,
    ) -> Result<(Option<Listing>, Option<ClaimId>), Error> {
        Ok(match self.begin_list(list, directives).await? {
            ListOutcome::Answered(listing) => (listing, None),
            ListOutcome::Load(permit) => (None, Some(self.grant(Parked::List(permit)))),
        })
    }

    /// Takes the rows that the holder of a list's lease has loaded.
    pub async fn fill_list(
        self: &Arc<Self>,
        id: ClaimId,
        list: &Key,
        rows: Vec<(Key, Bytes)>,
    ) -> Result<Stored, Error> {
        self.check_lease(id, list)?;
        let Some(Parked::List(permit)) = self.leases.take(id) else {
            return self.fill_list_for_another_node(id, list, rows).await;
        };
        Ok(match permit.fulfil(rows).await?.source {
            Source::Loaded { stored, .. } => stored,
            _ => Ok(()),
        })
    }

    /// Gives the holder another `load_timeout`. False if the lease has ended.
    pub async fn renew_lease(&self, id: ClaimId, key: &Key) -> Result<bool, Error> {
        self.check_lease(id, key)?;
        Ok(match &self.tiers.table {
            _ if self.leases.extend(id) => true,
            Some(table) => table.renew(key, id, true).await?,
            None => false,
        })
    }

    /// Takes the holder's bytes, or none if it found no such value.
    pub async fn fill(
        self: &Arc<Self>,
        id: ClaimId,
        key: &Key,
        bytes: Option<Bytes>,
    ) -> Result<Stored, Error> {
        self.check_lease(id, key)?;
        match self.leases.take(id) {
            Some(Parked::Entry(permit)) => permit.fulfil(bytes).await,
            _ => self.fill_for_another_node(id, key, bytes).await,
        }
    }

    async fn fill_for_another_node(
        self: &Arc<Self>,
        id: ClaimId,
        key: &Key,
        bytes: Option<Bytes>,
    ) -> Result<Stored, Error> {
        let Some(table) = &self.tiers.table else { return Ok(Err(NotStored::LeaseExpired)) };
        let admitted = self.rules.admit(key, bytes).await?;
        let (verdict, guard, now) =
            (admitted.verdict, self.tiers.memory.guard(key), self.rules.now());
        let entry = admitted.entry.map(|entry| self.tiers.known_as_of(entry, key, now));
        let fence = [admitted.tags.known(), &guard.earlier_tags].concat();
        let filled = table
            .fill(key, id, entry.as_ref().and_then(|entry| self.tiers.offer(entry)), &fence, true)
            .await;
        let stored = filled
            .unwrap_or(Some(Err(NotStored::RedisDown)))
            .unwrap_or(Err(NotStored::LeaseExpired));
        if stored.is_ok() {
            _ = guard.commit(entry);
        }
        // Only the node that granted the lease knows whether a miss led to it.
        if admitted.value.is_some() {
            self.committer.note_new_row(&self.tiers).await;
        }
        Ok(stored.and(verdict))
    }

    /// The holder's load failed. Returns a stand-in or fallback, if there is one.
    pub async fn give_up(
        self: &Arc<Self>,
        id: ClaimId,
        key: &Key,
    ) -> Result<Option<Answer>, Error> {
        self.check_lease(id, key)?;
        let gave_up = LoadError::failed("the lease's holder gave up");
        let was_in_time = match (self.leases.take(id), &self.tiers.table) {
            // A layout that has ended hears of no invalidation, so nothing in it may stand in.
            (Some(Parked::Entry(permit)), _) if self.tiers.has_layout_of(&permit.cache().tiers) => {
                return Ok(permit.fail(gave_up).await.ok());
            }
            (Some(_), _) => true,
            (None, Some(table)) => table.release(key, id, true).await != Ok(false),
            (None, None) => false,
        };
        if key.is_list() {
            return Ok(None);
        }
        Ok(self
            .recover(&Load::after_miss(key), if was_in_time { gave_up } else { self.timed_out() })
            .await
            .ok())
    }

    fn grant(self: &Arc<Self>, permit: Parked) -> ClaimId {
        let (id, term) =
            (permit.subject().2.unwrap_or_else(ClaimId::random), self.rules.settings.load_timeout);
        let mut leases = self.leases.0.lock();
        let timer = AbortOnDropHandle::new(self.context.spawn(self.clone().expire(id)));
        leases.insert(id, Lease { permit, term, expires: Instant::now() + term, _timer: timer });
        id
    }

    async fn expire(self: Arc<Self>, id: ClaimId) {
        let expiry = || self.leases.0.lock().get(&id).map(|lease| lease.expires);
        while let Some(expires) = expiry().filter(|&expires| expires > Instant::now()) {
            sleep_until(expires).await;
        }
        if self.leases.take(id).is_some() {
            self.stats.note_fault(
                Event::LoadFailure,
                &"a lease ran out: its holder did not fill it within `load_timeout`",
            );
        }
    }

    fn check_lease(&self, id: ClaimId, key: &Key) -> Result<(), Error> {
        let fits = |lease: &Lease| {
            let (cache, leased, _) = lease.permit.subject();
            // Under a new layout the same parts may make another key. That fill is void anyway.
            cache.rules.spec.name == self.rules.spec.name
                && (leased == key || !self.tiers.has_layout_of(&cache.tiers))
        };
        if self.leases.0.lock().get(&id).is_none_or(fits) {
            return Ok(());
        }
        Err(Error::BadRequest(
            "this lease is for another key; send it with the key that it was granted for"
                .to_owned(),
        ))
    }
}
