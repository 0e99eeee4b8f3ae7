//! The permits that wait for a remote caller to come back with the value.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use crate::engine::load::{FillPermit, ListFillPermit};
use crate::engine::stats::{Event, Stats};
use crate::engine::tiers::Tiers;
use crate::model::{ClaimId, Error, Forwarded, Key};

/// However often it is renewed, a lease ends after this many `load_timeout`s. A loader that hangs
/// while its client goes on renewing would otherwise keep every other from the key.
pub const TERMS_PER_LEASE: u32 = 10;

/// The leases that this node has granted.
#[derive(Default)]
pub struct Leases(Mutex<HashMap<ClaimId, Lease>>);

/// A permit that is out on a lease.
pub enum Parked {
    Entry(FillPermit),
    List(Box<ListFillPermit>),
}

/// One permit or those of a batch, and how long their holder has.
struct Lease {
    permits: HashMap<Key, Parked>,
    term: Duration,
    expires: Instant,
    latest: Instant,
    _timer: AbortOnDropHandle<Option<()>>,
}

impl From<FillPermit> for Parked {
    fn from(permit: FillPermit) -> Self {
        Self::Entry(permit)
    }
}

impl From<Box<ListFillPermit>> for Parked {
    fn from(permit: Box<ListFillPermit>) -> Self {
        Self::List(permit)
    }
}

impl Parked {
    pub fn why(&self) -> Forwarded {
        match self {
            Self::Entry(permit) => permit.load().why,
            Self::List(list) => list.permit.load().why,
        }
    }

    fn subject(&self) -> (&Arc<Tiers>, &Key, Option<ClaimId>) {
        match self {
            Self::Entry(permit) => (permit.tiers(), permit.load().key(), permit.claim_id()),
            Self::List(list) => {
                (list.permit.tiers(), list.permit.load().key(), list.permit.claim_id())
            }
        }
    }
}

impl Leases {
    /// With Redis a lease is named after its claim, so that its holder may come back to any node.
    pub fn grant(self: &Arc<Self>, permit: Parked) -> ClaimId {
        let id = permit.subject().2.unwrap_or_else(ClaimId::random);
        self.grant_together(id, vec![permit]);
        id
    }

    pub fn grant_together(self: &Arc<Self>, id: ClaimId, permits: Vec<Parked>) {
        let Some(first) = permits.first() else { return };
        let (rules, now) = (first.subject().0.rules.clone(), Instant::now());
        let permits =
            permits.into_iter().map(|permit| (permit.subject().1.clone(), permit)).collect();
        let (mut leases, term) = (self.0.lock(), rules.settings.load_timeout);
        let timer = rules.context.spawn(self.clone().expire(id, rules.stats.clone()));
        let (expires, latest) = (now + term, now + term * TERMS_PER_LEASE);
        leases.insert(
            id,
            Lease { permits, term, expires, latest, _timer: AbortOnDropHandle::new(timer) },
        );
    }

    /// False if this node has no such lease.
    pub fn extend(&self, id: ClaimId) -> bool {
        let extend =
            |lease: &mut Lease| lease.expires = lease.latest.min(Instant::now() + lease.term);
        self.0.lock().get_mut(&id).map(extend).is_some()
    }

    /// The lease ends with its last permit. Where a new layout has moved the one key, it is still that permit.
    pub fn take(&self, id: ClaimId, cache: &Tiers, key: &Key) -> Option<Parked> {
        let mut leases = self.0.lock();
        let permits = &mut leases.get_mut(&id)?.permits;
        let is_moved = permits.len() == 1
            && permits.values().all(|permit| !cache.has_layout_of(permit.subject().0));
        let permit = if is_moved {
            permits.drain().next().map(|(_, permit)| permit)
        } else {
            permits.remove(key)
        };
        if permits.is_empty() {
            leases.remove(&id);
        }
        permit
    }

    /// Ends a lease, and so hands the loads that it still has to their waiters. False if there is none here.
    pub fn end(&self, id: ClaimId) -> bool {
        let lease = self.0.lock().remove(&id);
        lease.is_some()
    }

    pub fn clear(&self) {
        drop(std::mem::take(&mut *self.0.lock()));
    }

    /// Refuses a lease that was granted for another key.
    pub fn check(&self, id: ClaimId, cache: &Tiers, key: &Key) -> Result<(), Error> {
        let fits = |lease: &Lease| {
            let Some(permit) = lease.permits.get(key).or(lease.permits.values().next()) else {
                return true;
            };
            let (leased_in, leased, _) = permit.subject();
            // Under a new layout the same parts may make another key. That fill is void anyway.
            leased_in.rules.spec.name == cache.rules.spec.name
                && (leased == key || !cache.has_layout_of(leased_in))
        };
        if self.0.lock().get(&id).is_none_or(fits) {
            return Ok(());
        }
        Err(Error::BadRequest(
            "this lease is for another key; send it with the key that it was granted for"
                .to_owned(),
        ))
    }

    async fn expire(self: Arc<Self>, id: ClaimId, stats: Arc<Stats>) {
        let expiry = || self.0.lock().get(&id).map(|lease| lease.expires);
        while let Some(expires) = expiry().filter(|&expires| expires > Instant::now()) {
            sleep_until(expires).await;
        }
        if self.end(id) {
            stats.note_fault(
                Event::LoadFailure,
                &"a lease ran out: its holder did not fill it within `load_timeout`",
            );
        }
    }
}
