//! `[security]`: tokens and TLS.

use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::Sources;
use super::typed::{FromSetting, Typed, get};
use super::units::Name;
use crate::model::{Grant, Rights, Secret, Security, TlsFiles};

/// A shorter one could be guessed.
const SHORTEST_TOKEN: usize = 16;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SecurityTable {
    tokens: Vec<TokenTable>,
    tls: Option<TlsTable>,
    allow_anonymous: Option<Typed<bool>>,
    hosts: Vec<Typed<String>>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a TOML table with a `token` and its `rights`")]
struct TokenTable {
    token: Typed<Token>,
    rights: Typed<Rights>,
    caches: Option<Vec<Typed<Name>>>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a TOML table with the files `certificate` and `key`")]
struct TlsTable {
    certificate: Typed<PathBuf>,
    key: Typed<PathBuf>,
}

impl SecurityTable {
    pub fn into_security(self, folder: &Path, flags: &Sources) -> Result<Security, String> {
        let mut tokens = Vec::from_iter(flags.admin_token.clone().map(|token| (token, Grant::ALL)));
        for TokenTable { token: Typed(Token(token)), rights, caches } in self.tokens {
            if tokens.iter().any(|(known, _)| *known == token) {
                return Err("two tokens are the same; give each its own text".to_owned());
            }
            let caches =
                caches.map(|names| names.into_iter().map(|Typed(Name(name))| name).collect());
            tokens.push((token, Grant { rights: rights.0, caches }));
        }
        Ok(Security {
            tokens,
            tls: self.tls.map(|TlsTable { certificate, key }| TlsFiles {
                certificate: folder.join(certificate.0),
                key: folder.join(key.0),
            }),
            allows_anonymous: flags.allows_anonymous
                || get(self.allow_anonymous).unwrap_or_default(),
            hosts: self.hosts.into_iter().map(|Typed(host)| host.to_lowercase()).collect(),
        })
    }
}

#[derive(Debug)]
struct Token(Secret);

impl FromSetting for Token {
    const EXPECTED: &'static str = "a token of 16 or more ASCII characters with no spaces, such as `openssl rand -hex 24` prints";

    /// The error never quotes the text.
    fn from_setting(text: &str) -> Result<Self, String> {
        if text.len() < SHORTEST_TOKEN || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(format!("expected {}", Self::EXPECTED));
        }
        Ok(Self(Secret::new(text)))
    }
}

pub fn parse_token(text: &str) -> Result<Secret, String> {
    Token::from_setting(text.trim()).map(|token| token.0)
}

impl FromSetting for Rights {
    const EXPECTED: &'static str = "\"read\", \"write\" or \"admin\"";

    fn from_setting(text: &str) -> Result<Self, String> {
        Self::one_of(
            text,
            [Self::Read, Self::Write, Self::Admin].map(|rights| (rights.as_str(), rights)),
        )
    }
}
