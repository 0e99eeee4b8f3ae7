//! How to reach the shared tier, and how far to trust memory beside it.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use super::TlsFiles;

#[derive(Clone, Debug, PartialEq)]
pub struct RedisSpec {
    pub servers: RedisServers,
    pub ca_file: Option<PathBuf>,
    /// For a Redis that demands a client certificate.
    pub identity: Option<TlsFiles>,
    pub namespace: String,
    pub shards: usize,
    pub max_lag: Duration,
    pub timeout: Duration,
    pub on_outage: OnOutage,
    /// How long the change log keeps a record.
    pub history: Duration,
    /// How long a load's claim outlives the last sign of its node.
    pub claim_lifetime: Duration,
    /// The pause between checks of memory for other programs' edits.
    pub check_interval: Duration,
}

impl RedisSpec {
    /// One late renewal does not lose a claim.
    pub fn renewal_interval(&self) -> Duration {
        self.claim_lifetime / 4
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum RedisServers {
    Single(Secret),
    Cluster(Vec<Secret>),
    /// `master_url` gives the login, database and TLS for the master, but not its address.
    Sentinel {
        urls: Vec<Secret>,
        master: String,
        master_url: Secret,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OnOutage {
    /// Reads go to the origin, and memory keeps a result for `max_lag` at most.
    Bypass,
    ServeStale,
}

/// Text that may hold a password.
#[derive(Clone, PartialEq)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("(secret)")
    }
}

/// Another program's keys in Redis.
#[derive(Clone, Debug)]
pub enum RawTarget {
    Key(String),
    /// The key of this name, and all that begin with it and a colon.
    Family(String),
}

impl RawTarget {
    pub fn name(&self) -> &str {
        let (Self::Key(name) | Self::Family(name)) = self;
        name
    }
}
