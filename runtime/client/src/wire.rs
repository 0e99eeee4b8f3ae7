//! Keys, targets and errors as the HTTP API writes them.

use std::time::Duration;

use bytes::Bytes;
use http::{Response, StatusCode};
use larder_sdk::{NamedParts, Selector, Target};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Map, Value, json};

use crate::Error;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

fn query(parts: &NamedParts) -> String {
    let encode = |text| utf8_percent_encode(text, RESERVED);
    let pairs = parts
        .iter()
        .filter_map(|(name, text)| Some(format!("{}={}", encode(name), encode(text.as_ref()?))));
    Vec::from_iter(pairs).join("&")
}

pub fn path(cache: &str, action: &str, parts: &NamedParts) -> String {
    format!("/v1/caches/{}/{action}?{}", utf8_percent_encode(cache, RESERVED), query(parts))
}

pub fn targets(targets: &[Target]) -> Result<Bytes, Error> {
    let as_json = |target: &Target| {
        let mut json = match &target.selector {
            Selector::Entry { cache, key } => json!({"cache": cache, "entry": object(key)?}),
            Selector::Partition { cache, partition, matching } => {
                json!({"cache": cache, "partition": object(partition)?, "matching": object(matching)?})
            }
            Selector::All { cache } => json!({"cache": cache, "all": true}),
            Selector::Tag(tag) => json!({"tag": tag}),
            Selector::RawKey(key) => json!({"raw_key": key}),
            Selector::RawFamily(family) => json!({"raw_family": family}),
            _ => {
                return Err(Error::Setup(
                    "this kind of target needs a newer larder-client".to_owned(),
                ));
            }
        };
        json["soft"] = target.soft.into();
        Ok(json)
    };
    Ok(targets.iter().map(as_json).collect::<Result<Value, _>>()?.to_string().into())
}

/// An object would keep only the last of two parts of one name, and the rest would stay cached.
pub fn object(parts: &NamedParts) -> Result<Value, Error> {
    let mut object = Map::new();
    for (name, text) in parts {
        if object.insert(name.clone(), text.clone().into()).is_some() {
            return Err(Error::Setup(format!("`{name}` is given twice; give it once")));
        }
    }
    Ok(object.into())
}

/// Tells a key that has no value from a cache or a route that is not there.
pub fn is_absence(response: &Response<Bytes>) -> bool {
    response.status() == StatusCode::NOT_FOUND && response.headers().contains_key("cache-status")
}

pub fn age_of_hit(response: &Response<Bytes>) -> Option<Duration> {
    let header = |name| response.headers().get(name)?.to_str().ok();
    header("cache-status").filter(|status| status.contains("; hit"))?;
    header("age")?.parse().ok().map(Duration::from_secs)
}

pub fn success(response: Response<Bytes>) -> Result<Response<Bytes>, Error> {
    let status = response.status();
    if status.is_success() {
        return Ok(response);
    }
    let problem = serde_json::from_slice::<Value>(response.body()).unwrap_or_default();
    let detail = problem["detail"]
        .as_str()
        .map_or_else(|| format!("the service answered {status}"), str::to_owned);
    Err(Error::Refused { status: status.as_u16(), detail })
}
