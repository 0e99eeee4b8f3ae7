//! Where a service listens, for the commands that talk to it. They need none of its other settings or secrets.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};

use serde::Deserialize;
use serde::de::IgnoredAny;

use super::typed::{Typed, get};
use super::{ConfigError, Sources};

pub const DEFAULT_LISTEN: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 7700));

#[derive(Default, Deserialize)]
#[serde(default)]
struct File {
    listen: Option<Typed<SocketAddr>>,
    security: Security,
}

#[derive(Default, Deserialize)]
struct Security {
    tls: Option<IgnoredAny>,
}

impl Sources {
    pub fn url(&self) -> Result<String, ConfigError> {
        let File { listen, security } = self.read(|_| ())?;
        let mut address = self.listen.or(get(listen)).unwrap_or(DEFAULT_LISTEN);
        if address.ip().is_unspecified() {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        Ok(format!("{}://{address}", if security.tls.is_some() { "https" } else { "http" }))
    }
}
