//! Why an origin gave no answer. No message holds a secret.

use crate::model::{Error, LoadError};

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct OriginError {
    pub fault: Fault,
    message: String,
    /// How long the origin has asked to be left alone.
    pub retry_after: Option<std::time::Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// A table, column, URL or login is wrong.
    Misconfigured,
    /// The value does not fit the origin.
    Invalid,
    /// A constraint or rule of the origin refuses the change.
    Rejected,
    /// It could not be reached, or failed and changed nothing.
    Failed,
    /// It failed, and may or may not have made the change.
    Uncertain,
}

impl Fault {
    pub fn because(self, message: impl Into<String>) -> OriginError {
        OriginError { fault: self, message: message.into(), retry_after: None }
    }
}

impl From<OriginError> for LoadError {
    fn from(error: OriginError) -> Self {
        Self::failed(error)
    }
}

impl OriginError {
    /// As the answer to a write.
    pub fn into_refusal(self, cache: &str) -> Error {
        match self.fault {
            Fault::Invalid => Error::BadValue { cache: cache.to_owned(), why: self.message },
            Fault::Rejected => Error::Conflict(self.message),
            Fault::Misconfigured | Fault::Failed | Fault::Uncertain => {
                Error::WriteFailed(self.message)
            }
        }
    }
}
