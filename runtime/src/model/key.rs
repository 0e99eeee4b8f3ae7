//! The encoded form of a key. Different lists of parts never share one.

use std::borrow::Cow;
use std::fmt;

use percent_encoding::{
    AsciiSet, CONTROLS, percent_decode_str, percent_encode, utf8_percent_encode,
};
use smallvec::SmallVec;
use smol_str::{SmolStr, SmolStrBuilder};

use super::{CacheSpec, Region, Role};

/// One part's canonical text, or none for null.
pub type Part<'a> = Option<Cow<'a, str>>;
pub type PartList<'a> = SmallVec<[Part<'a>; 4]>;

pub(super) const SEPARATOR: char = ':';

/// No text encodes to this, as `%n` is not an escape.
const NULL: &str = "%null";

/// These begin the part that follows a partition's, in the keys of its list and of its aliases.
const LIST: &str = "%list";
const ALIAS: &str = "%index";

/// Separators, and all that a glob, a Redis hash tag or a stored header gives a meaning.
const RESERVED: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'%')
    .add(b':')
    .add(b'*')
    .add(b'?')
    .add(b'[')
    .add(b']')
    .add(b'\\')
    .add(b'{')
    .add(b'}');

/// Some of the bytes that are never escaped.
const IS_UNRESERVED: [bool; 256] = {
    let (mut table, mut byte) = ([false; 256], 0_u8);
    while byte.is_ascii() {
        table[byte as usize] = byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | b'.');
        byte += 1;
    }
    table
};

/// The escaped parts of a key, joined by colons: `3:0:en`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key(SmolStr);

impl Key {
    pub fn encode(parts: &[Part]) -> Self {
        if let [Some(text)] = parts
            && let Some(key) = Self::of_word(text)
        {
            return key;
        }
        let mut text = SmolStrBuilder::new();
        for (index, part) in parts.iter().enumerate() {
            if index > 0 {
                text.push(SEPARATOR);
            }
            push_part(&mut text, part.as_deref());
        }
        Self(text.finish())
    }

    /// The key of one part, if that needs no escaping. Most keys are such, and too short to allocate.
    #[inline]
    pub fn of_word(text: &str) -> Option<Self> {
        let is_word =
            text.bytes().fold(true, |is_word, byte| is_word & IS_UNRESERVED[usize::from(byte)]);
        is_word.then(|| Self::from_encoded(text))
    }

    /// The key of one part that need not be UTF-8. Anywhere but in [`to_bytes`](Self::to_bytes), such a part is read lossily.
    pub fn of_bytes(bytes: &[u8]) -> Self {
        Self(percent_encode(bytes, RESERVED).collect())
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        percent_decode_str(&self.0).collect()
    }

    /// A key from the text that [`as_str`](Self::as_str) gave.
    #[inline]
    pub fn from_encoded(text: &str) -> Self {
        Self(text.into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The bytes that it has allocated, roughly.
    pub fn heap_size(&self) -> usize {
        if self.0.is_heap_allocated() { self.0.len() + 24 } else { 0 }
    }

    /// The key of the list that this key belongs to.
    pub fn list_key(&self, cache: &CacheSpec) -> Self {
        Self((self.partition_prefix(cache) + LIST).into())
    }

    /// A key in one of the indexes of this key's partition, as one version of the policy extracts them.
    pub fn alias(&self, cache: &CacheSpec, version: u32, index: usize, text: &str) -> Self {
        let mut alias =
            format!("{}{ALIAS}{index}.{version:x}{SEPARATOR}", self.partition_prefix(cache));
        push_part(&mut alias, Some(text));
        Self(alias.into())
    }

    /// What every key of this key's partition begins with.
    pub fn partition_text(&self, cache: &CacheSpec) -> String {
        self.partition_prefix(cache).trim_end_matches(SEPARATOR).to_owned()
    }

    fn partition_prefix(&self, cache: &CacheSpec) -> String {
        self.0
            .split(SEPARATOR)
            .take(cache.count(Role::Partition))
            .flat_map(|part| [part, ":"])
            .collect()
    }

    pub fn partition_region(&self, cache: &CacheSpec) -> Region {
        let partition = self.decode(cache.count(Role::Partition)).into_iter().map(Some);
        Region::pattern(&Vec::from_iter(
            partition.chain(std::iter::repeat(None)).take(cache.parts.len()),
        ))
    }

    pub fn is_list(&self) -> bool {
        self.0.ends_with(LIST)
    }

    /// Whether it is a list's or an alias's, and no key that a user can name.
    pub fn is_auxiliary(&self) -> bool {
        self.0.bytes().any(|byte| byte == b'%') && (self.is_list() || self.0.contains(ALIAS))
    }

    /// Sorts numbers by their size, and before other text.
    pub fn natural_order(&self) -> impl Ord + use<> {
        let rank =
            |part: &str| part.parse::<i128>().map_err(|_| decode_part(part).map(Cow::into_owned));
        (self.0.split(SEPARATOR).map(rank).collect::<SmallVec<[_; 2]>>(), self.clone())
    }

    /// The first `count` parts. The count is needed: no parts and one empty part look alike.
    pub fn decode(&self, count: usize) -> PartList<'_> {
        self.0.split(SEPARATOR).take(count).map(decode_part).collect()
    }
}

impl fmt::Display for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

pub(super) fn push_part(text: &mut impl fmt::Write, part: Option<&str>) {
    _ = match part {
        Some(part) => {
            utf8_percent_encode(part, RESERVED).try_for_each(|piece| text.write_str(piece))
        }
        None => text.write_str(NULL),
    };
}

pub(super) fn decode_part(text: &str) -> Part<'_> {
    (text != NULL).then(|| percent_decode_str(text).decode_utf8_lossy())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn part() -> impl Strategy<Value = Option<String>> {
        proptest::option::of(prop_oneof!["[:%*{}, \\x00a]{0,4}", "%null|%3A|<null>", "\\PC{0,6}"])
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn keys_never_collide_because_each_decodes_to_its_parts(
            parts in proptest::collection::vec(part(), 0..7),
        ) {
            let parts: PartList = parts.into_iter().map(|part| part.map(Cow::Owned)).collect();
            let key = Key::encode(&parts);
            prop_assert_eq!(&key.decode(parts.len())[..], &parts[..]);
            let is_special = |c| "*?[]\\{} \n".contains(c);
            prop_assert!(!key.as_str().contains(is_special));
        }
    }
}
