//! Query strings. Decoding is strict: a lossy one would give different keys the same entry.

use std::borrow::Cow;

use http::Uri;
use percent_encoding::percent_decode_str;
use smallvec::SmallVec;

use super::problem::Problem;
use crate::engine::{Alias, Cache};
use crate::model::text::excerpt;
use crate::model::{GivenPart, Key};

type Parameters<'a> = SmallVec<[(Cow<'a, str>, Cow<'a, str>); 4]>;

/// What a read of one entry names.
pub enum Subject {
    Key(Key),
    Alias(Box<Alias>),
}

pub fn key(cache: &Cache, uri: &Uri) -> Result<Key, Problem> {
    Ok(cache.key(given(parameters(uri)?))?)
}

pub fn list(cache: &Cache, uri: &Uri) -> Result<Key, Problem> {
    Ok(cache.list_key(given(parameters(uri)?))?)
}

/// None unless the query names one of the cache's indexes.
pub fn alias(cache: &Cache, uri: &Uri) -> Result<Option<Alias>, Problem> {
    if cache.spec.indexes.is_empty() {
        return Ok(None);
    }
    let mut parameters = parameters(uri)?;
    let position = parameters
        .iter()
        .position(|(name, _)| cache.spec.indexes.iter().any(|index| index == name));
    let Some((index, text)) = position.map(|position| parameters.remove(position)) else {
        return Ok(None);
    };
    Ok(Some(cache.alias(&index, &text, given(parameters))?))
}

fn given(parameters: Parameters<'_>) -> impl Iterator<Item = GivenPart<'_>> {
    parameters.into_iter().map(|(name, text)| (name, Some(text)))
}

pub fn parameters(uri: &Uri) -> Result<Parameters<'_>, Problem> {
    let mut parameters = Parameters::new();
    for pair in uri.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty()) {
        let (name, text) = pair.split_once('=').unwrap_or((pair, ""));
        parameters.push((decode(name)?, decode(text)?));
    }
    Ok(parameters)
}

fn decode(text: &str) -> Result<Cow<'_, str>, Problem> {
    if !text.bytes().any(|byte| byte == b'%' || byte == b'+') {
        return Ok(text.into());
    }
    match percent_decode_str(&text.replace('+', " ")).decode_utf8() {
        Ok(decoded) => Ok(decoded.into_owned().into()),
        Err(_) => Err(Problem::bad_request(format!(
            "`{}` in the query is not UTF-8; percent-encode it as UTF-8",
            excerpt(text)
        ))),
    }
}
