//! Answering a plain read straight from memory. Going through hyper and the router costs a quarter more.

use std::cell::Cell;
use std::time::{Duration, SystemTime};

use super::head::PlainRead;
use super::problem::Problem;
use super::reply::Response;
use super::request::access;
use super::{answer, headers};
use crate::engine::{Engine, Lookup, Present};
use crate::model::{Source, Spelling, Tier, Timestamp, ValueRef};

const SOURCE: Source = Source::Hit(Tier::Memory);
/// Such as `Sun, 06 Nov 1994 08:49:37 GMT`.
type Date = [u8; 29];

thread_local! {
    /// The date, and the second that it was written in.
    static DATE: Cell<(u64, Date)> = const { Cell::new((0, [0; 29])) };
}

/// How far memory alone takes a read.
pub enum Attempt {
    Written,
    /// Not left to the route, which would count the hit, or call a failing key hook, again.
    Refused(Box<Response>),
    NeedsRoute,
}

pub fn attempt(engine: &Engine, read: &PlainRead, output: &mut Vec<u8>) -> Attempt {
    match look_up(engine, read, output) {
        Some(Ok(())) => Attempt::Written,
        Some(Err(problem)) => Attempt::Refused(Box::new(problem.into_response())),
        None => Attempt::NeedsRoute,
    }
}

fn look_up(engine: &Engine, read: &PlainRead, output: &mut Vec<u8>) -> Option<Result<(), Problem>> {
    let (name, query) = split(read.target)?;
    let directives = headers::directives_in(read.cache_control);
    let Present { catalog, now } = engine.present();
    if directives.no_cache
        || !access::grant(&catalog.security, &read.credentials).ok()?.covers(name)
    {
        return None;
    }
    let cache = catalog.get(name).ok()?;
    let key = match cache.subject(Spelling::Query(query)) {
        Ok(Lookup::Key(key)) => key,
        Ok(Lookup::Alias(_)) => return None,
        Err(error) => return Some(Err(error.into())),
    };
    // The whole record is then fetched at once, and not its header first.
    cache.tiers.memory.prefetch(key.as_str().as_bytes());
    let (media_type, date) = (answer::media_type(cache), date(now));
    let write = |value: Option<ValueRef>, age| {
        value.map(|value| write(output, read, value, age, media_type, &date))
    };
    Some(
        cache
            .reader
            .hit(&key, now, write)?
            .ok_or_else(|| answer::uncached_or_absent(cache, SOURCE, directives)),
    )
}

/// The cache's name and the query, if this is the route of an entry and hyper would read it just so.
fn split(target: &str) -> Option<(&str, &str)> {
    let rest = target.strip_prefix("/v1/caches/")?;
    let (name, rest) = rest.split_at(rest.bytes().position(|byte| byte == b'/')?);
    let query = rest.strip_prefix("/entry")?;
    let query = if query.is_empty() { query } else { query.strip_prefix('?')? };
    (!query.bytes().any(|byte| matches!(byte, b'#' | b'"' | b'<' | b'>'))).then_some((name, query))
}

/// Writes what [`answer::of_entry`] and hyper would.
fn write(
    output: &mut Vec<u8>,
    read: &PlainRead,
    value: ValueRef,
    age: Duration,
    media_type: &str,
    date: &Date,
) {
    let (etag, mut digits) = (headers::etag(value), itoa::Buffer::new());
    let is_known = headers::client_has(&etag, read.if_none_match);
    let mut push = |bytes: &[u8]| output.extend_from_slice(bytes);
    push(if is_known { b"HTTP/1.1 304 Not Modified" } else { b"HTTP/1.1 200 OK" });
    push(b"\r\ncache-status: ");
    push(headers::MEMORY_HIT.as_bytes());
    push(b"\r\nage: ");
    push(digits.format(age.as_secs()).as_bytes());
    push(b"\r\netag: ");
    push(&etag);
    if !is_known {
        push(b"\r\ncontent-type: ");
        push(media_type.as_bytes());
        push(b"\r\ncontent-length: ");
        push(digits.format(value.bytes.len()).as_bytes());
    }
    push(b"\r\ndate: ");
    push(date);
    push(b"\r\n\r\n");
    if read.wants_body && !is_known {
        push(value.bytes);
    }
}

fn date(now: Timestamp) -> Date {
    let (second, mut date) = DATE.get();
    if second != now.0 / 1000 {
        let text = httpdate::fmt_http_date(SystemTime::now());
        date = text.as_bytes().try_into().unwrap_or(date);
        DATE.set((now.0 / 1000, date));
    }
    date
}
