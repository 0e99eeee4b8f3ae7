//! Query strings. Decoding is strict: a lossy one would give different keys the same entry.

use std::borrow::Cow;
use std::sync::Arc;

use http::Uri;
use percent_encoding::percent_decode_str;
use smallvec::SmallVec;

use super::problem::Problem;
use crate::engine::{Cache, Engine};
use crate::model::Key;
use crate::model::text::excerpt;

type Parameters<'a> = SmallVec<[(Cow<'a, str>, Cow<'a, str>); 4]>;

/// The cache of this name, and the key that the query gives for it.
pub fn locate(engine: &Engine, name: &str, uri: &Uri) -> Result<(Arc<Cache>, Key), Problem> {
    let cache = engine.cache(name)?;
    let key = cache.key(parameters(uri)?.into_iter().map(|(name, text)| (name, Some(text))))?;
    Ok((cache, key))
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
