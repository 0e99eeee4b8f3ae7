//! A connection string as `psql` takes it: a URL, or `keyword=value` pairs. No error quotes a value, which may be a secret.

use std::path::Path;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rustls::ClientConfig;
use tokio_postgres::Config;

use super::parameters::split;
use crate::tls::{self, PemFile, Trust};

/// The driver takes these as they are.
const PASSED_ON: [&str; 19] = [
    "sslmode",
    "target_session_attrs",
    "user",
    "password",
    "dbname",
    "options",
    "application_name",
    "host",
    "hostaddr",
    "port",
    "connect_timeout",
    "tcp_user_timeout",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_retries",
    "channel_binding",
    "load_balance_hosts",
    "sslnegotiation",
];
/// These change nothing that Larder does.
const IGNORED: [&str; 6] = [
    "client_encoding",
    "fallback_application_name",
    "sslcompression",
    "sslsni",
    "krbsrvname",
    "gsslib",
];
/// `psql` knows these too, so they are no piece of a password, and an error may name them.
const OTHERS: [&str; 19] = [
    "ssl",
    "requiressl",
    "gssencmode",
    "gssdelegation",
    "passfile",
    "service",
    "sslpassword",
    "sslcrl",
    "sslcrldir",
    "sslcertmode",
    "sslkeylogfile",
    "requirepeer",
    "require_auth",
    "replication",
    "ssl_min_protocol_version",
    "ssl_max_protocol_version",
    "min_protocol_version",
    "max_protocol_version",
    "keepalives_count",
];
const INVALID: &str = "its `postgres` URL is not valid; write it as postgres://USER:PASSWORD@HOST:PORT/DATABASE, percent-encoding the password";

/// How to reach a database.
pub struct Address {
    pub config: Config,
    pub tls: ClientConfig,
}

/// The parameters that are Larder's to carry out.
#[derive(Default)]
struct TlsParameters {
    verifies: bool,
    roots: Option<String>,
    certificate: Option<String>,
    key: Option<String>,
}

impl Address {
    /// As with `psql`, only `verify-ca` and `verify-full`, or an `sslrootcert`, check the server. Here each checks its name too.
    pub fn parse(text: &str) -> Result<Self, String> {
        let (base, parameters) = split(text.trim()).ok_or(INVALID)?;
        let (mut tls, mut kept) = (TlsParameters::default(), Vec::new());
        for (name, value) in parameters.iter().filter(|(_, value)| !value.is_empty()) {
            if let Some((for_driver, value)) = tls.take_or_translate(name, value)? {
                let pair = format!("{for_driver}={}", utf8_percent_encode(value, NON_ALPHANUMERIC));
                let alone = format!("postgres://?{pair}").parse::<Config>();
                alone.map_err(|_| {
                    format!("`{name}` in its `postgres` URL has a value that is not valid")
                })?;
                kept.push(pair);
            }
        }
        let url =
            if kept.is_empty() { base.to_owned() } else { format!("{base}?{}", kept.join("&")) };
        let mut config: Config = url.parse().map_err(|_| INVALID)?;
        if config.get_application_name().is_none() {
            config.application_name("larder");
        }
        Ok(Self { config, tls: tls.into_config()? })
    }
}

impl TlsParameters {
    /// Returns the parameter as the driver knows it, if it is for the driver.
    fn take_or_translate<'a>(
        &mut self,
        name: &'a str,
        value: &'a str,
    ) -> Result<Option<(&'a str, &'a str)>, String> {
        match (name, value) {
            ("sslmode", "verify-ca" | "verify-full") | ("sslrootcert", "system") => {
                self.verifies = true;
                return Ok(Some(("sslmode", "require")));
            }
            ("sslrootcert", file) => self.roots = Some(file.to_owned()),
            ("sslcert", file) => self.certificate = Some(file.to_owned()),
            ("sslkey", file) => self.key = Some(file.to_owned()),
            ("gssencmode", "disable" | "prefer")
            | ("ssl_min_protocol_version", "TLSv1" | "TLSv1.1" | "TLSv1.2")
            | ("ssl_max_protocol_version", "TLSv1.3")
            | ("requiressl" | "gssdelegation", "0")
            | ("sslcertmode", "allow") => {}
            _ if IGNORED.contains(&name) => {}
            _ => return translate(name, value).map(Some),
        }
        Ok(None)
    }

    fn into_config(self) -> Result<ClientConfig, String> {
        let trust = match &self.roots {
            Some(file) => Trust::file(PemFile { setting: "sslrootcert", path: Path::new(file) })?,
            None if self.verifies => Trust::system(),
            None => Trust::Anyone,
        };
        let mut config = tls::client_config(trust)?;
        match (&self.certificate, &self.key) {
            (None, None) => {}
            (Some(certificate), Some(key)) => tls::identify(
                &mut config,
                PemFile { setting: "sslcert", path: Path::new(certificate) },
                PemFile { setting: "sslkey", path: Path::new(key) },
            )?,
            _ => {
                return Err(
                    "its `postgres` URL needs both `sslcert` and `sslkey`, or neither".to_owned()
                );
            }
        }
        Ok(config)
    }
}

fn translate<'a>(name: &'a str, value: &'a str) -> Result<(&'a str, &'a str), String> {
    Ok(match (name, value) {
        ("sslmode", "allow") => (name, "prefer"),
        ("ssl", "true") | ("requiressl", "1") => ("sslmode", "require"),
        ("target_session_attrs", "primary") => (name, "read-write"),
        ("target_session_attrs", "standby") => (name, "read-only"),
        ("target_session_attrs", "prefer-standby") => (name, "any"),
        ("keepalives_count", _) => ("keepalives_retries", value),

        _ if PASSED_ON.contains(&name) => (name, value),
        _ if OTHERS.contains(&name) => {
            return Err(format!(
                "Larder does not support `{name}` as its `postgres` URL sets it; leave that parameter out"
            ));
        }
        _ => return Err(format!("{INVALID}. It has a parameter that `psql` does not know either")),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_psql_takes_works_or_has_its_parameter_named() {
        for text in [
            "postgresql://app:a?b@db/shop?sslmode=allow&target_session_attrs=primary&gssencmode=disable&keepalives_count=3",
            "postgres://app:a%3Fb@db/shop?client_encoding=utf8&sslmode=&options=-c%20a%3Db",
            r"host=db,other user = app password='a\?b' dbname=shop sslmode=allow",
        ] {
            let config = Address::parse(text).unwrap().config;
            assert_eq!(
                (config.get_password(), config.get_dbname()),
                (Some(&b"a?b"[..]), Some("shop")),
                "{text}"
            );
        }
        for (parameter, named) in [
            ("sslpassword=secret", "`sslpassword`"),
            ("gssencmode=require", "`gssencmode`"),
            ("sslmode=secret", "`sslmode`"),
            ("sslcert=a.pem", "`sslkey`"),
            ("secret=1", "does not know"),
        ] {
            let refusal = Address::parse(&format!("postgres://db/shop?{parameter}")).err().unwrap();
            assert!(refusal.contains(named) && !refusal.contains("secret"), "{refusal}");
        }
    }
}
