//! What a writer or a lease's holder tells besides the value, and the rules that a reader chooses.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, COOKIE};
use http::{HeaderMap, HeaderName};

use super::values::{flag, header};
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
    if is_unwanted(headers)? {
        return Err(Problem::bad_request(
            "`Larder-Store: false` is only for the fill of a lease; to drop a value, invalidate it",
        ));
    }
    Ok(WriteOptions { lifetime: lifetime(headers)?, facts: of(cache, headers)?, ..options })
}

fn lifetime(headers: &HeaderMap) -> Result<Option<Duration>, Problem> {
    header(headers, "Larder-Lifetime", |text| match parse_duration(text)? {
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
        status: header(headers, "Larder-Origin-Status", status)?,
        headers: Headers::for_cache(
            cache,
            lines.map(|(name, value)| (name.as_str(), value.as_bytes())),
        ),
        took: header(headers, "Larder-Load-Time", parse_duration)?,
    })
}

/// For the fill of a lease.
pub fn loaded(
    cache: &CacheSpec,
    headers: &HeaderMap,
    bytes: Option<Bytes>,
) -> Result<Loaded, Problem> {
    let is_unwanted = is_unwanted(headers)?;
    Ok(Loaded { bytes, facts: of(cache, headers)?, lifetime: lifetime(headers)?, is_unwanted })
}

/// For the fill of a list, whose rows the policy alone judges.
pub fn refuse_wishes(headers: &HeaderMap) -> Result<(), Problem> {
    if is_unwanted(headers)? || lifetime(headers)?.is_some() {
        return Err(Problem::bad_request(
            "a list takes neither `Larder-Store` nor `Larder-Lifetime`; to store nothing, give its lease up",
        ));
    }
    Ok(())
}

fn is_unwanted(headers: &HeaderMap) -> Result<bool, Problem> {
    Ok(header(headers, "Larder-Store", flag)? == Some(false))
}
