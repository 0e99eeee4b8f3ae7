//! Who may do what.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::PathBuf;

use subtle::ConstantTimeEq;

use super::Secret;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Security {
    pub tokens: Vec<(Secret, Grant)>,
    pub tls: Option<TlsFiles>,
    /// Whether to listen beyond loopback with no token.
    pub allows_anonymous: bool,
    /// The DNS names that a service with no token answers to, in lower case.
    pub hosts: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct TlsFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

/// Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rights {
    Read,
    Write,
    Admin,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Grant {
    pub rights: Rights,
    /// None stands for every cache.
    pub caches: Option<BTreeSet<String>>,
}

/// A token lacks a right.
#[derive(Debug, thiserror::Error)]
#[error("this needs a token with `{}` rights for {scope}", rights.as_str())]
pub struct Forbidden {
    rights: Rights,
    scope: String,
}

impl Security {
    /// What the holder of this token, or of none, may do. Where no token is set, that is everything.
    pub fn grant(&self, presented: Option<&[u8]>) -> Option<&Grant> {
        if self.tokens.is_empty() {
            return Some(&Grant::ALL);
        }
        let presented = presented?;
        let is_match = |token: &Secret| bool::from(token.reveal().as_bytes().ct_eq(presented));
        self.tokens.iter().find(|(token, _)| is_match(token)).map(|(_, grant)| grant)
    }

    /// The token that [`grant`](Self::grant) gave this very grant for.
    pub fn token_of(&self, grant: &Grant) -> Option<Secret> {
        self.tokens.iter().find(|(_, own)| std::ptr::eq(own, grant)).map(|(token, _)| token.clone())
    }

    /// `http` or `redis`, with an `s` under TLS.
    pub fn scheme(&self, plain: &str) -> String {
        format!("{plain}{}", if self.tls.is_some() { "s" } else { "" })
    }

    pub fn check_address(&self, address: SocketAddr) -> Result<(), String> {
        let is_local = address.ip().to_canonical().is_loopback();
        if is_local || self.allows_anonymous || !self.tokens.is_empty() {
            return Ok(());
        }
        Err(format!(
            "{address} is beyond loopback, and no token is set; set `LARDER_ADMIN_TOKEN`, add `[[security.tokens]]`, or let anyone in with `--allow-anonymous`"
        ))
    }
}

impl Rights {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Admin => "admin",
        }
    }
}

impl Grant {
    pub const ALL: Self = Self { rights: Rights::Admin, caches: None };

    #[inline]
    pub fn covers(&self, cache: &str) -> bool {
        self.caches.as_ref().is_none_or(|caches| caches.contains(cache))
    }

    #[inline]
    pub fn check(&self, rights: Rights, cache: &str) -> Result<(), Forbidden> {
        self.require(rights, self.covers(cache), || format!("`{}`", super::text::excerpt(cache)))
    }

    /// For what reaches every cache, such as a tag.
    pub fn check_for_all(&self, rights: Rights) -> Result<(), Forbidden> {
        self.require(rights, self.caches.is_none(), || "all caches".to_owned())
    }

    /// For what names its caches later, or shows only those that are covered.
    pub fn check_for_any(&self, rights: Rights) -> Result<(), Forbidden> {
        self.require(rights, true, || "a cache".to_owned())
    }

    pub fn check_target(&self, target: &larder_sdk::Target) -> Result<(), Forbidden> {
        use larder_sdk::Selector::{All, Entry, Partition, Tag};
        match &target.selector {
            Entry { cache, .. } | Partition { cache, .. } | All { cache } => {
                self.check(Rights::Write, cache)
            }
            Tag(_) => self.check_for_all(Rights::Write),
            _ => self.check_for_all(Rights::Admin),
        }
    }

    #[inline]
    fn require(
        &self,
        rights: Rights,
        is_covered: bool,
        scope: impl FnOnce() -> String,
    ) -> Result<(), Forbidden> {
        if is_covered && self.rights >= rights {
            Ok(())
        } else {
            Err(Forbidden { rights, scope: scope() })
        }
    }
}
