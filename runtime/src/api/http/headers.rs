//! The caching headers, read and written.

use std::borrow::Cow;

use http::header::CACHE_CONTROL;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::model::{Directives, Forwarded, Source, Tier, ValueRef};

pub const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

pub const MEMORY_HIT: &str = "larder; hit; detail=memory";

pub fn directives(headers: &HeaderMap) -> Directives {
    directives_in(lines(headers, &CACHE_CONTROL))
}

pub fn directives_in<'a>(cache_control: impl IntoIterator<Item = &'a [u8]>) -> Directives {
    let mut directives = Directives::default();
    for item in items(cache_control) {
        directives.only_if_cached |= item.eq_ignore_ascii_case(b"only-if-cached");
        directives.no_cache |= item.eq_ignore_ascii_case(b"no-cache");
        directives.no_store |= item.eq_ignore_ascii_case(b"no-store");
    }
    directives
}

pub fn etag(value: ValueRef) -> [u8; 18] {
    let (mut quoted, digest) = ([b'"'; 18], value.digest());
    for (index, digit) in quoted[1..17].iter_mut().enumerate() {
        *digit = b"0123456789abcdef"[(digest >> (60 - 4 * index)) as usize & 0xf];
    }
    quoted
}

pub fn client_has<'a>(etag: &[u8], if_none_match: impl IntoIterator<Item = &'a [u8]>) -> bool {
    items(if_none_match)
        .any(|item| item == b"*" || item.strip_prefix(b"W/").unwrap_or(item) == etag)
}

pub fn lines<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    headers.get_all(name).into_iter().map(HeaderValue::as_bytes)
}

pub fn items<'a>(lines: impl IntoIterator<Item = &'a [u8]>) -> impl Iterator<Item = &'a [u8]> {
    lines.into_iter().flat_map(|line| line.split(|&byte| byte == b',')).map(<[u8]>::trim_ascii)
}

/// As RFC 9211 writes it.
pub fn cache_status(source: Source) -> Cow<'static, str> {
    Cow::Borrowed(match source {
        Source::Hit(Tier::Memory) => MEMORY_HIT,
        Source::Hit(Tier::Redis) => "larder; hit; detail=redis",
        Source::Patched => "larder; fwd=partial",
        Source::StandIn => "larder; fwd=stale; detail=stand-in",
        Source::Fallback => "larder; fwd=miss; detail=fallback",
        Source::Uncached => "larder; fwd=miss",
        Source::Loaded { why, stored, collapsed } => {
            let why = match why {
                Forwarded::Miss => "miss",
                Forwarded::Stale => "stale",
                Forwarded::Request => "request",
                Forwarded::Bypass => "bypass",
            };
            let stored = stored
                .map_or_else(|why| format!("detail={}", why.as_str()), |()| "stored".to_owned());
            let collapsed = if collapsed { "; collapsed" } else { "" };
            return format!("larder; fwd={why}; {stored}{collapsed}").into();
        }
    })
}

pub fn cache_status_value(source: Source) -> HeaderValue {
    match cache_status(source) {
        Cow::Borrowed(text) => HeaderValue::from_static(text),
        Cow::Owned(text) => of_ascii(text.as_bytes()),
    }
}

/// For text that the service has made itself.
pub fn of_ascii(text: &[u8]) -> HeaderValue {
    HeaderValue::from_bytes(text).expect("printable ASCII is a valid header value")
}
