//! What clients send on connecting, and what a connection remembers of it.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use bytes::Bytes;

use super::arguments::{Arguments, unknown_option};
use super::frame::BadFrame;
use super::outcome::{Outcome, done};
use super::refusal::Refusal;
use super::reply::{OK, Reply, Version};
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
    id: i64,
    name: Option<Bytes>,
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

    fn authenticate(&mut self, token: &[u8]) -> Result<(), Refusal> {
        let wrong = || {
            Refusal::with_code("WRONGPASS", "the password is not a token that this service knows")
        };
        self.grant = Some(self.security.grant(Some(token)).ok_or_else(wrong)?.clone());
        self.token = Some(token.to_vec());
        Ok(())
    }

    fn set_name(&mut self, name: &[u8]) -> Result<(), Refusal> {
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

pub fn hello(session: &mut Session, mut arguments: Arguments) -> Outcome {
    let version = match arguments.option().as_deref() {
        None => session.version,
        Some("2") => Version::Two,
        Some("3") => Version::Three,
        Some(_) => {
            return Err(Refusal::with_code(
                "NOPROTO",
                "unsupported protocol version; there are 2 and 3",
            ));
        }
    };
    while let Some(option) = arguments.option() {
        match &*option {
            "AUTH" => {
                session.authenticate(arguments.bytes().and_then(|_user| arguments.bytes())?)?
            }
            "SETNAME" => session.set_name(arguments.bytes()?)?,
            _ => return Err(unknown_option(&option, "AUTH, SETNAME")),
        }
    }
    session.admitted()?;
    session.version = version;
    let facts = [
        ("server", "larder".into()),
        ("version", REDIS_VERSION.into()),
        ("proto", Reply::Integer(version as i64)),
        ("id", Reply::Integer(session.id)),
        ("mode", "standalone".into()),
        ("role", "master".into()),
        ("modules", Reply::Array(Vec::new())),
    ];
    done(Reply::Map(facts.map(|(name, fact)| (name.into(), fact)).into()))
}

/// Any user name will do.
pub fn auth(session: &mut Session, mut arguments: Arguments) -> Outcome {
    if arguments.left() == 2 {
        arguments.bytes()?;
    }
    session.authenticate(arguments.bytes()?)?;
    done(OK)
}

pub fn client(session: &mut Session, mut arguments: Arguments) -> Outcome {
    session.admitted()?;
    done(match &*arguments.option().unwrap_or_default() {
        "ID" => Reply::Integer(session.id),
        "GETNAME" => session.name.clone().map(Reply::Bulk).into(),
        "SETNAME" => session.set_name(arguments.bytes()?).map(|()| OK)?,
        "SETINFO" | "NO-EVICT" => OK,
        other => {
            return Err(Refusal::new(format!(
                "unknown subcommand '{other}'; Larder supports ID, GETNAME, SETNAME, SETINFO, NO-EVICT"
            )));
        }
    })
}

pub fn quit(session: &mut Session, _: Arguments) -> Outcome {
    session.is_leaving = true;
    done(OK)
}

pub fn select(session: &mut Session, mut arguments: Arguments) -> Outcome {
    session.admitted()?;
    session.wants_other_database = arguments.number::<i64>()? != 0;
    if session.wants_other_database { Err(other_database()) } else { done(OK) }
}

pub fn other_database() -> Refusal {
    Refusal::new(
        "DB index is out of range; there is only 0, so end the URL in `/0`, and keep applications apart by a key prefix",
    )
}
