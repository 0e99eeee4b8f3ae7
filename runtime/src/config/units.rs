//! Durations, sizes, addresses and names, as people type them.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;

use super::typed::{FromSetting, OrOff, is_off};
use crate::model::{Eviction, LONGEST, Lifetime, SingleFlight, WriteMode, text};

impl FromSetting for Duration {
    const EXPECTED: &'static str = "a duration with a unit, such as \"500ms\", \"30s\" or \"10m\"";

    fn from_setting(text: &str) -> Result<Self, String> {
        larder_sdk::settings::parse_duration(text).map(|duration| duration.min(LONGEST))
    }
}

/// A duration that cannot be zero.
#[derive(Debug)]
pub struct Period(pub Duration);

impl FromSetting for Period {
    const EXPECTED: &'static str = Duration::EXPECTED;

    fn from_setting(text: &str) -> Result<Self, String> {
        match Duration::from_setting(text)? {
            duration if duration.as_millis() == 0 => {
                Err(format!("`{text}` is too short; give 1ms or more"))
            }
            duration => Ok(Self(duration)),
        }
    }
}

impl FromSetting for Lifetime {
    const EXPECTED: &'static str = "a duration with a unit, such as \"10m\", or \"never\"";

    fn from_setting(text: &str) -> Result<Self, String> {
        if text.eq_ignore_ascii_case("never") || is_off(text) {
            return Ok(Self::Forever);
        }
        match Duration::from_setting(text)? {
            Duration::ZERO => {
                Err("a lifetime of zero is ambiguous; write \"never\", or set `enabled = false`"
                    .to_owned())
            }
            duration => Ok(Self::For(duration)),
        }
    }
}

#[derive(Debug)]
pub struct Size(pub usize);

impl FromSetting for Size {
    const EXPECTED: &'static str = "a size above zero, such as \"4 KiB\" or \"256 MiB\"";

    fn from_setting(text: &str) -> Result<Self, String> {
        let bytes = text.parse::<ByteSize>().ok().and_then(|size| usize::try_from(size.0).ok());
        bytes.filter(|&bytes| bytes > 0).map(Self).ok_or_else(|| Self::unexpected(text))
    }
}

#[derive(Debug)]
pub struct Percent(pub u8);

impl FromSetting for Percent {
    const EXPECTED: &'static str = "a whole percentage below 100, such as \"10%\"";

    fn from_setting(text: &str) -> Result<Self, String> {
        let percent = text.trim_end_matches(['%', ' ']).parse().ok();
        percent.filter(|&percent| percent < 100).map(Self).ok_or_else(|| Self::unexpected(text))
    }
}

/// From 0 to 1.
#[derive(Debug)]
pub struct Share(pub f64);

impl FromSetting for Share {
    const EXPECTED: &'static str = "a percentage with its sign, such as \"1%\" or \"0.01%\"";

    fn from_setting(text: &str) -> Result<Self, String> {
        let percent = text.strip_suffix('%').and_then(|number| number.trim().parse::<f64>().ok());
        let share = percent
            .filter(|percent| (0.0..=100.0).contains(percent))
            .map(|percent| percent / 100.0);
        share.map(Self).ok_or_else(|| Self::unexpected(text))
    }
}

impl FromSetting for NonZeroUsize {
    const EXPECTED: &'static str = "a whole number above zero";

    fn from_setting(text: &str) -> Result<Self, String> {
        text.parse().map_err(|_| Self::unexpected(text))
    }
}

impl FromSetting for bool {
    const EXPECTED: &'static str = "true or false";

    fn from_setting(text: &str) -> Result<Self, String> {
        text.to_lowercase().parse().map_err(|_| Self::unexpected(text))
    }
}

impl FromSetting for SingleFlight {
    const EXPECTED: &'static str = "\"none\", \"local\" or \"redis\"";

    fn from_setting(text: &str) -> Result<Self, String> {
        Self::one_of(text, [("none", Self::None), ("local", Self::Local), ("redis", Self::Redis)])
    }
}

impl FromSetting for Eviction {
    const EXPECTED: &'static str = "\"adaptive\", \"lru\", \"lfu\", \"forget\" or \"preload\"";

    fn from_setting(text: &str) -> Result<Self, String> {
        let all = [Self::Adaptive, Self::Lru, Self::Lfu, Self::Forget, Self::Preload];
        Self::one_of(text, all.map(|kind| (kind.as_str(), kind)))
    }
}

impl FromSetting for WriteMode {
    const EXPECTED: &'static str = "\"none\", \"through\" or \"behind\"";

    fn from_setting(text: &str) -> Result<Self, String> {
        if is_off(text) {
            return Ok(Self::None);
        }
        Self::one_of(
            text,
            [Self::None, Self::Through, Self::Behind].map(|mode| (mode.as_str(), mode)),
        )
    }
}

#[derive(Debug)]
pub struct Name(pub String);

impl FromSetting for Name {
    const EXPECTED: &'static str = text::NAME_RULE;

    fn from_setting(text: &str) -> Result<Self, String> {
        if text::is_name(text) { Ok(Self(text.to_owned())) } else { Err(Self::unexpected(text)) }
    }
}

impl FromSetting for PathBuf {
    const EXPECTED: &'static str = "a path";

    fn from_setting(text: &str) -> Result<Self, String> {
        if text.is_empty() { Err(Self::unexpected(text)) } else { Ok(text.into()) }
    }
}

impl FromSetting for SocketAddr {
    const EXPECTED: &'static str = "an address and port, such as \"127.0.0.1:7700\"";

    fn from_setting(text: &str) -> Result<Self, String> {
        if let Ok(port) = text.strip_prefix(':').unwrap_or(text).parse() {
            return Ok((Ipv4Addr::LOCALHOST, port).into());
        }
        let addresses = text.to_socket_addrs().map_err(|_| Self::unexpected(text))?;
        addresses.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| Self::unexpected(text))
    }
}

/// Reads `host:port`. A port alone means loopback.
pub fn parse_address(text: &str) -> Result<SocketAddr, String> {
    SocketAddr::from_setting(text.trim())
}

/// Like [`parse_address`]. None for "off".
pub fn parse_address_or_off(text: &str) -> Result<Option<SocketAddr>, String> {
    OrOff::from_setting(text.trim()).map(|address| address.0)
}

pub fn parse_duration(text: &str) -> Result<Duration, String> {
    Duration::from_setting(text.trim())
}

pub fn parse_name(text: &str) -> Result<String, String> {
    Name::from_setting(text.trim()).map(|name| name.0)
}

impl FromSetting for String {
    const EXPECTED: &'static str = "text";

    fn from_setting(text: &str) -> Result<Self, String> {
        Ok(text.to_owned())
    }
}

impl FromSetting for u16 {
    const EXPECTED: &'static str = "a small whole number";

    fn from_setting(text: &str) -> Result<Self, String> {
        text.parse().map_err(|_| Self::unexpected(text))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_read_as_people_type_them() {
        for text in ["10m", "10 min", "10 Minutes", "600S", "9m 60s"] {
            assert_eq!(Duration::from_setting(text), Ok(Duration::from_secs(600)), "{text}");
        }
        assert!(Duration::from_setting("10M").unwrap_err().contains("minutes or months"));
        assert!(Duration::from_setting("600").unwrap_err().contains("with a unit"));
    }

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for (text, bytes) in
            [("256 MiB", 256 << 20), ("256mb", 256_000_000), ("1.5kib", 1536), ("9", 9)]
        {
            assert_eq!(Size::from_setting(text).unwrap().0, bytes, "{text}");
        }
        assert!(Size::from_setting("lots").is_err());
    }
}
