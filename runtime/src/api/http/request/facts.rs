//! What a writer or a lease's holder tells besides the value, and the rules that a reader chooses.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, COOKIE};
use http::{HeaderMap, HeaderName};

use crate::api::http::problem::Problem;
use crate::config::parse_duration;
use crate::engine::{Cache, Engine, WriteOptions};
use crate::model::{CacheSpec, Facts, Headers, Loaded};

pub const PROFILE: HeaderName = HeaderName::from_static("larder-profile");

/// The cache, under the profile that the request names.
pub fn cache(engine: &Engine, name: &str, headers: &HeaderMap) -> Result<Arc<Cache>, Problem> {
    let cache = engine.cache(name)?;
    match headers.get(PROFILE) {
        Some(profile) => Ok(cache.profile(&String::from_utf8_lossy(profile.as_bytes()))?),
        None => Ok(cache),
    }
}

/// For a write.
pub fn added_to(
    options: WriteOptions,
    cache: &CacheSpec,
    headers: &HeaderMap,
) -> Result<WriteOptions, Problem> {
    Ok(WriteOptions { lifetime: lifetime(headers)?, facts: of(cache, headers)?, ..options })
}

fn lifetime(headers: &HeaderMap) -> Result<Option<Duration>, Problem> {
    parse(headers, "Larder-Lifetime", |text| match parse_duration(text)? {
        lifetime if lifetime.as_millis() == 0 => Err("it must be 1ms or more".to_owned()),
        lifetime => Ok(lifetime),
    })
}

/// The request's own headers stand for the origin's. Its credentials are not shown to a policy.
fn of(cache: &CacheSpec, headers: &HeaderMap) -> Result<Facts, Problem> {
    let lines = headers.iter().filter(|(name, _)| ![AUTHORIZATION, COOKIE].contains(name));
    let status = |text: &str| {
        text.parse::<http::StatusCode>()
            .map(Into::into)
            .map_err(|_| "it must be a status such as 200".to_owned())
    };
    Ok(Facts {
        status: parse(headers, "Larder-Origin-Status", status)?,
        headers: Headers::for_cache(
            cache,
            lines.map(|(name, value)| (name.as_str(), value.as_bytes())),
        ),
        took: parse(headers, "Larder-Load-Time", parse_duration)?,
    })
}

/// For the fill of a lease.
pub fn loaded(
    cache: &CacheSpec,
    headers: &HeaderMap,
    bytes: Option<Bytes>,
) -> Result<Loaded, Problem> {
    let truth = |text: &str| {
        text.to_lowercase().parse::<bool>().map_err(|_| "it must be `true` or `false`".to_owned())
    };
    let is_unwanted = parse(headers, "Larder-Store", truth)? == Some(false);
    Ok(Loaded { bytes, facts: of(cache, headers)?, lifetime: lifetime(headers)?, is_unwanted })
}

fn parse<T>(
    headers: &HeaderMap,
    name: &str,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<Option<T>, Problem> {
    let parsed =
        headers.get(name).map(|value| parse(String::from_utf8_lossy(value.as_bytes()).trim()));
    parsed.transpose().map_err(|why| Problem::bad_request(format!("bad `{name}`: {why}")))
}
