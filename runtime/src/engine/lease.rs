//! Leases: duties that wait for a remote caller to come back with the value.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use super::load::Load;
use super::{Cache, Duty, Event, Prepared, Turn, Urgency};
use crate::model::{Answer, Directives, Error, Key, LoadError, NotStored, Stored};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LeaseToken(u128);

impl fmt::Display for LeaseToken {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{:032x}", self.0)
    }
}

impl FromStr for LeaseToken {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u128::from_str_radix(text, 16).map(Self)
    }
}

/// With both, the caller uses the answer now and loads afterwards.
pub struct Leased {
    pub answer: Option<Answer>,
    pub lease: Option<LeaseToken>,
}

#[derive(Default)]
pub struct Leases(Mutex<HashMap<LeaseToken, Lease>>);

struct Lease {
    duty: Duty,
    expires: Instant,
    _timer: AbortOnDropHandle<Option<()>>,
}

impl Cache {
    /// Reads for a caller that loads by itself.
    pub async fn lease(
        self: &Arc<Self>,
        key: &Key,
        directives: Directives,
    ) -> Result<Leased, Error> {
        let (answer, duty) = match self.begin(key, directives).await? {
            Turn::Answered(answer) => (Some(answer), None),
            Turn::Load(duty) => (None, Some(duty)),
            Turn::Behind(answer, lead) => match lead.prepare(Urgency::NowOrNever).await {
                Ok(Prepared::Ready(duty)) => (Some(answer), Some(duty)),
                Ok(Prepared::Needless(newer)) => (Some(newer), None),
                Err(_) => (Some(answer), None),
            },
        };
        Ok(Leased { answer, lease: duty.map(|duty| self.grant(duty)) })
    }

    /// Gives the holder another `load_timeout`. False if the lease has ended.
    pub fn renew_lease(&self, token: LeaseToken, key: &Key) -> Result<bool, Error> {
        let mut leases = self.node.leases.0.lock();
        let Some(lease) = leases.get_mut(&token) else { return Ok(false) };
        self.check_lease(lease, key)?;
        lease.expires = Instant::now() + self.settings.load_timeout;
        Ok(true)
    }

    /// Takes the holder's bytes, or none if it found no such value.
    pub async fn fill(
        &self,
        token: LeaseToken,
        key: &Key,
        bytes: Option<Bytes>,
    ) -> Result<Stored, Error> {
        match self.redeem(token, key)? {
            Some(duty) => duty.fulfil(bytes).await,
            None => Ok(Err(NotStored::LeaseExpired)),
        }
    }

    /// The holder's load failed. Returns a stand-in or fallback, if there is one.
    pub async fn give_up(&self, token: LeaseToken, key: &Key) -> Result<Option<Answer>, Error> {
        let recovered = match self.redeem(token, key)? {
            Some(duty) => duty.fail(LoadError::failed("the lease's holder gave up")).await,
            None => self.recover(&Load::after_miss(key), self.timed_out()).await,
        };
        Ok(recovered.ok())
    }

    fn grant(self: &Arc<Self>, duty: Duty) -> LeaseToken {
        let token = LeaseToken(fastrand::u128(..));
        let expires = Instant::now() + self.settings.load_timeout;
        let mut leases = self.node.leases.0.lock();
        let timer = AbortOnDropHandle::new(self.node.spawn(self.clone().expire(token)));
        leases.insert(token, Lease { duty, expires, _timer: timer });
        token
    }

    async fn expire(self: Arc<Self>, token: LeaseToken) {
        let expiry = || self.node.leases.0.lock().get(&token).map(|lease| lease.expires);
        while let Some(expires) = expiry().filter(|&expires| expires > Instant::now()) {
            sleep_until(expires).await;
        }
        let expired = self.node.leases.0.lock().remove(&token);
        if expired.is_some() {
            self.note_fault(
                Event::LoadFailure,
                &"a lease ran out: its holder did not fill it within `load_timeout`",
            );
        }
    }

    fn redeem(&self, token: LeaseToken, key: &Key) -> Result<Option<Duty>, Error> {
        let mut leases = self.node.leases.0.lock();
        leases.get(&token).map(|lease| self.check_lease(lease, key)).transpose()?;
        Ok(leases.remove(&token).map(|lease| lease.duty))
    }

    fn check_lease(&self, Lease { duty, .. }: &Lease, key: &Key) -> Result<(), Error> {
        // Under a new layout the same parts may make another key. That fill is void anyway.
        let has_new_layout = !Arc::ptr_eq(&duty.cache().state, &self.state);
        if duty.cache().spec.name == self.spec.name && (duty.key() == key || has_new_layout) {
            return Ok(());
        }
        Err(Error::BadRequest(
            "this lease is for another key; send it with the key that it was granted for"
                .to_owned(),
        ))
    }
}

impl Leases {
    /// Duties point back at the node, and would keep it alive.
    pub fn clear(&self) {
        drop(std::mem::take(&mut *self.0.lock()));
    }
}
