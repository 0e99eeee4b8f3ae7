//! The sets of entries that an invalidation can name.
//!
//! An entry lies in only a few regions. So invalidating one is a note made in constant time,
//! and a reader checks the notes for its entry's regions.

use super::key::{SEPARATOR, decode_part, push_part};
use super::{CacheSpec, Key, Part, Role};

const ALL: &str = "all";
const KEYS: &str = "keys:";
const TAG: &str = "tag:";
/// Users' own asterisks are escaped, so this is never one of theirs.
const ANY: &str = "*";

/// `all`, a pattern such as `keys:3:*:en`, or a tag such as `tag:brand%3A4`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Region(Box<str>);

impl Region {
    /// The tag that is cut off with every other.
    pub const ANY_TAG: &str = "tag:*";

    pub fn all() -> Self {
        Self(ALL.into())
    }

    pub fn tag(tag: &str) -> Self {
        let mut text = TAG.to_owned();
        push_part(&mut text, Some(tag));
        Self(text.into())
    }

    /// For a whole list in Redis, which the invalidation of any tag outdates.
    pub fn any_tag() -> Self {
        Self(Self::ANY_TAG.into())
    }

    /// The list of a pattern's partition.
    pub fn list_key(&self, spec: &CacheSpec) -> Option<Key> {
        Some(Key::from_encoded(self.0.strip_prefix(KEYS)?).list_key(spec))
    }

    /// The keys that have each of the given parts.
    pub fn pattern(parts: &[Option<Part>]) -> Self {
        let encode = |part: &Part| {
            let mut text = String::new();
            push_part(&mut text, part.as_deref());
            text
        };
        let encoded: Vec<_> = parts.iter().map(|part| part.as_ref().map(encode)).collect();
        Self::of_encoded(encoded.iter().map(Option::as_deref))
    }

    /// The regions that a key lies in whatever its value: all, its partition, and each
    /// combination of its matchable parts.
    pub fn around(spec: &CacheSpec, key: &Key) -> Vec<Self> {
        let mut regions = vec![Self::all()];
        if !spec.is_partitioned() || key.is_auxiliary() {
            return regions;
        }
        let combinations = 1_u32 << spec.count(Role::Matchable);
        // With no partition parts, the combination of nothing is `all` again.
        let first = u32::from(spec.count(Role::Partition) == 0);
        regions.extend((first..combinations).map(|mut chosen| {
            let parts = spec.parts.iter().zip(key.as_str().split(SEPARATOR));
            Self::of_encoded(parts.map(|(part, text)| match part.role {
                Role::Partition => Some(text),
                Role::Plain => None,
                Role::Matchable => {
                    let is_chosen = chosen & 1 == 1;
                    chosen >>= 1;
                    is_chosen.then_some(text)
                }
            }))
        }));
        regions
    }

    fn of_encoded<'a>(parts: impl Iterator<Item = Option<&'a str>>) -> Self {
        let parts: Vec<_> = parts.map(|part| part.unwrap_or(ANY)).collect();
        if parts.iter().all(|&part| part == ANY) {
            return Self::all();
        }
        Self(format!("{KEYS}{}", parts.join(":")).into())
    }

    /// A region from the text that [`as_str`](Self::as_str) gave.
    pub fn from_encoded(text: &str) -> Self {
        Self(text.into())
    }

    /// A pattern's parts, still encoded.
    pub fn pattern_parts(&self) -> Option<impl Iterator<Item = &str>> {
        Some(self.0.strip_prefix(KEYS)?.split(SEPARATOR))
    }

    /// For each part of a pattern, what it must be, if anything.
    pub fn decode_pattern(&self) -> Option<impl Iterator<Item = Option<Part<'_>>>> {
        Some(self.pattern_parts()?.map(|part| (part != ANY).then(|| decode_part(part))))
    }

    pub fn tag_text(&self) -> Part<'_> {
        decode_part(self.0.strip_prefix(TAG)?)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_tag(&self) -> bool {
        self.0.starts_with(TAG)
    }
}

/// The entries of one cache that an invalidation covers.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Selection {
    Entry(Key),
    Region(Region),
}

impl Selection {
    pub fn all() -> Self {
        Self::Region(Region::all())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Strength {
    /// Forces a reload, and leaves the value as a stand-in for failure.
    Soft,
    /// Leaves nothing.
    Hard,
}

impl Strength {
    pub fn soft_if(is_soft: bool) -> Self {
        if is_soft { Self::Soft } else { Self::Hard }
    }
}

/// The tags of a loaded value.
#[derive(Clone, Debug)]
pub enum Tags {
    Known(Vec<Region>),
    /// The hook failed, so any tag might be among them.
    Unknown,
}

impl Tags {
    pub const NONE: Self = Self::Known(Vec::new());

    pub fn known(&self) -> &[Region] {
        match self {
            Self::Known(tags) => tags,
            Self::Unknown => &[],
        }
    }
}
