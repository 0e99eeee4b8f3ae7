//! What can go wrong.

/// Any error that a loader returns.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The URL, the token or a target cannot be used.
    #[error("{0}")]
    Setup(String),
    /// No answer came. A change may or may not have been made.
    #[error("no service answers at {url}: {why}")]
    Unreachable {
        /// The service's.
        url: String,
        /// What happened instead.
        why: String,
    },
    /// The service answered with an error.
    #[error("{detail}")]
    Refused {
        /// The HTTP status.
        status: u16,
        /// The cause, and how to mend it.
        detail: String,
    },
    /// A value is not of the key's type.
    #[error("{0}")]
    BadValue(String),
    /// The cache knows that the key has no value.
    #[error("cache `{0}` has no value for this key")]
    Absent(&'static str),
    /// The loader failed, and no stale or fallback value could stand in. Its error can be downcast from this.
    #[error("the load failed: {0}")]
    Load(BoxError),
}

impl Error {
    /// Whether the service is at fault, rather than the request.
    pub fn is_outage(&self) -> bool {
        matches!(self, Self::Unreachable { .. } | Self::Refused { status: 500.., .. })
    }
}
