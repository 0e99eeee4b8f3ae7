//! What a connection remembers of its client.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::frame::BadFrame;
use super::refusal::Refusal;
use super::reply::Version;
use super::transaction::Transaction;
use crate::model::{Grant, Security};

/// Clients choose what to send by this.
pub const REDIS_VERSION: &str = "7.0.0";
const MAX_NAME: usize = 256;

/// What a connection has said of itself.
pub struct Session {
    security: Arc<Security>,
    token: Option<Vec<u8>>,
    pub grant: Option<Grant>,
    pub version: Version,
    pub is_leaving: bool,
    pub transaction: Transaction,
    /// Some clients go on after a refused `SELECT`, and would share keys with those that chose another number.
    pub wants_other_database: bool,
    pub id: i64,
    pub name: Option<Bytes>,
}

impl Session {
    pub fn new(security: Arc<Security>) -> Self {
        static NEXT_ID: AtomicI64 = AtomicI64::new(1);
        Self {
            grant: security.grant(None).cloned(),
            security,
            token: None,
            version: Version::Two,
            is_leaving: false,
            transaction: Transaction::default(),
            wants_other_database: false,
            id: NEXT_ID.fetch_add(1, Relaxed),
            name: None,
        }
    }

    /// After a reload, its token has the rights that it has there, or none.
    #[inline]
    pub fn follow(&mut self, security: &Arc<Security>) {
        if !Arc::ptr_eq(&self.security, security) {
            (self.grant, self.security) =
                (security.grant(self.token.as_deref()).cloned(), security.clone());
        }
    }

    pub fn admitted(&self) -> Result<&Grant, Refusal> {
        self.grant.as_ref().ok_or_else(no_auth)
    }

    pub fn refuse_frame(&self, bad: BadFrame) -> Refusal {
        match bad {
            BadFrame::TooLarge(_) if self.grant.is_none() => no_auth(),
            bad => Refusal::new(bad.to_string()),
        }
    }

    pub fn authenticate(&mut self, token: &[u8]) -> Result<(), Refusal> {
        let wrong = || {
            Refusal::with_code("WRONGPASS", "the password is not a token that this service knows")
        };
        self.grant = Some(self.security.grant(Some(token)).ok_or_else(wrong)?.clone());
        self.token = Some(token.to_vec());
        Ok(())
    }

    pub fn set_name(&mut self, name: &[u8]) -> Result<(), Refusal> {
        if name.len() > MAX_NAME {
            return Err(Refusal::new(format!("a client's name may have {MAX_NAME} bytes")));
        }
        self.name = (!name.is_empty()).then(|| Bytes::copy_from_slice(name));
        Ok(())
    }
}

pub fn no_auth() -> Refusal {
    Refusal::with_code("NOAUTH", "Authentication required. Send a token as the password")
}

pub fn other_database() -> Refusal {
    Refusal::new(
        "DB index is out of range; there is only 0, so end the URL in `/0`, and keep applications apart by a key prefix",
    )
}
