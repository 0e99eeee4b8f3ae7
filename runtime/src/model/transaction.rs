//! What a request in a transaction comes to.

use super::text::excerpt;
use super::{Error, Limits};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Open,
    Expired,
    /// It has changed what the request would read.
    HasChangedIt,
    Full,
}

impl Standing {
    pub fn check(self, name: &str, limits: &Limits) -> Result<(), Error> {
        let why = match self {
            Self::Open => return Ok(()),
            Self::HasChangedIt => "has changed this, and is not committed; read it from the database instead".to_owned(),
            Self::Full => "would pass `limits.max_batch_keys` or `limits.max_batch_size`; invalidate whole caches instead".to_owned(),
            Self::Expired => {
                let timeout = humantime::format_duration(limits.transaction_timeout);
                format!("was idle for over {timeout} (`limits.transaction_timeout`), or an earlier commit was cut short; a commit only invalidates what it had changed")
            }
        };
        Err(Error::Conflict(format!("the transaction `{}` {why}", excerpt(name))))
    }
}

pub fn no_such_transaction(name: &str) -> String {
    format!(
        "there is no open transaction `{}`; if it changed anything, invalidate that",
        excerpt(name)
    )
}
