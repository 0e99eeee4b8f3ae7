//! A key on one line: `artist-pages:3:0:en` or, for any key at all, `artist-pages?artist=3&page=0&locale=en`.

use std::borrow::Cow;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::{CacheSpec, Error, GivenPart, Key, Part, PartKind, PartSpec, Query};

/// What follows the cache's name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Spelling<'a> {
    /// The parts in order, joined by colons. None if there is no colon at all.
    InOrder(Option<&'a str>),
    Query(&'a str),
}

impl<'a> Spelling<'a> {
    /// The cache's name, and its parts.
    #[inline]
    pub fn split(text: &'a str) -> (&'a str, Self) {
        match text.bytes().position(|byte| byte == b':' || byte == b'?') {
            None => (text, Self::InOrder(None)),
            Some(end) if text.as_bytes()[end] == b':' => {
                (&text[..end], Self::InOrder(Some(&text[end + 1..])))
            }
            Some(end) => (&text[..end], Self::Query(&text[end + 1..])),
        }
    }

    /// `declared` are the parts that are expected, in order.
    pub fn parts(self, declared: &'a [PartSpec]) -> Result<Vec<GivenPart<'a>>, Error> {
        Ok(match self {
            Self::InOrder(text) => name_in_order(declared, text).collect(),
            Self::Query(text) => Query::parse(text)?.into_parts().collect(),
        })
    }
}

/// Names the parts that were given in order. The last takes the rest of the text as it stands.
pub fn name_in_order<'a>(
    parts: &'a [PartSpec],
    text: Option<&'a str>,
) -> impl Iterator<Item = GivenPart<'a>> {
    let texts = text.into_iter().flat_map(|text| text.splitn(parts.len().max(1), ':'));
    texts.enumerate().map(|(index, text)| match parts.get(index) {
        Some(part) => (Cow::from(&part.name), (!part.is_spelled_null(text)).then_some(text.into())),
        // Binding refuses it, as a part that the key does not have.
        None => (text.into(), None),
    })
}

impl PartSpec {
    /// An empty text is a text, so a null one can only be left off the end.
    fn is_spelled_null(&self, text: &str) -> bool {
        text.is_empty() && self.nullable && self.kind != PartKind::Text
    }
}

impl CacheSpec {
    /// In order where that reads back as the same key, and otherwise as a query.
    pub fn spell(&self, key: &Key) -> String {
        let parts = key.decode(self.parts.len());
        let given = parts.iter().rposition(Option::is_some).map_or(0, |last| last + 1);
        let fits = |(index, part): (usize, &Part)| match part {
            Some(text) => {
                index + 1 == parts.len()
                    || !(text.contains(':') || self.parts[index].is_spelled_null(text))
            }
            None => self.parts[index].is_spelled_null(""),
        };
        if parts[..given].iter().enumerate().all(fits) {
            let texts = parts[..given].iter().map(|part| part.as_deref().unwrap_or_default());
            return Vec::from_iter([&*self.name].into_iter().chain(texts)).join(":");
        }
        self.spell_as_query(key)
    }

    pub fn spell_as_query(&self, key: &Key) -> String {
        let parts = key.decode(self.parts.len());
        let pairs = self.parts.iter().zip(&parts).filter_map(|(part, text)| {
            Some(format!("{}={}", part.name, utf8_percent_encode(text.as_ref()?, NON_ALPHANUMERIC)))
        });
        format!("{}?{}", self.name, Vec::from_iter(pairs).join("&"))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::model::{Limits, Role};

    fn part() -> impl Strategy<Value = (PartKind, Option<String>)> {
        prop_oneof![
            (Just(PartKind::Text), proptest::option::of("[:?&=%+a é]{0,3}")),
            (Just(PartKind::Integer { min: -9, max: 9 }), proptest::option::of("-?[1-9]")),
        ]
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..Default::default() })]

        #[test]
        fn every_key_reads_back_from_its_spelling(parts in proptest::collection::vec(part(), 0..5)) {
            let declared = parts.iter().enumerate().map(|(index, (kind, _))| PartSpec {
                name: format!("part{index}"),
                kind: kind.clone(),
                role: Role::Plain,
                nullable: true,
                normalized: false,
            });
            let spec = CacheSpec::of_parts(declared.collect());
            let key = Key::encode(&Vec::from_iter(parts.iter().map(|(_, text)| text.as_deref().map(Cow::from))));
            let (spelled, limits) = (spec.spell(&key), Limits::default());
            let (name, spelling) = Spelling::split(&spelled);
            let read = spec.bind_key(spelling.parts(&spec.parts).unwrap(), &limits).unwrap();
            prop_assert_eq!((name, Key::encode(&read)), (&*spec.name, key));
        }
    }
}
