//! Query strings. Decoding is strict: a lossy one would give different keys the same entry.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use smallvec::SmallVec;

use super::text::excerpt;
use super::{Error, GivenPart};

pub struct Query<'a>(pub SmallVec<[(Cow<'a, str>, Cow<'a, str>); 4]>);

impl<'a> Query<'a> {
    pub fn parse(text: &'a str) -> Result<Self, Error> {
        let mut parameters = SmallVec::new();
        for pair in text.split('&').filter(|pair| !pair.is_empty()) {
            let (name, text) = pair.split_once('=').unwrap_or((pair, ""));
            parameters.push((decode(name)?, decode(text)?));
        }
        Ok(Self(parameters))
    }

    /// Takes out the first parameter whose name is wanted.
    pub fn take(
        &mut self,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Option<(Cow<'a, str>, Cow<'a, str>)> {
        let position = self.0.iter().position(|(name, _)| is_wanted(name))?;
        Some(self.0.remove(position))
    }

    pub fn into_parts(self) -> impl Iterator<Item = GivenPart<'a>> {
        self.0.into_iter().map(|(name, text)| (name, Some(text)))
    }
}

fn decode(text: &str) -> Result<Cow<'_, str>, Error> {
    if !text.bytes().any(|byte| byte == b'%' || byte == b'+') {
        return Ok(text.into());
    }
    match percent_decode_str(&text.replace('+', " ")).decode_utf8() {
        Ok(decoded) => Ok(decoded.into_owned().into()),
        Err(_) => Err(Error::BadRequest(format!(
            "`{}` in the query is not UTF-8; percent-encode it as UTF-8",
            excerpt(text)
        ))),
    }
}
