//! What an invalidation names.

use crate::{Key, NamedParts};

/// Entries to invalidate. Make one from a key, [`Key::all`], a key's `partition` function or
/// [`Target::tag`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Target {
    /// Which entries.
    pub selector: Selector,
    /// Whether the values stay as stand-ins for a failure.
    pub soft: bool,
}

/// The entries of a [`Target`], by name. The host checks the names against the loaded policy.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Selector {
    /// One entry.
    Entry {
        /// The cache's name.
        cache: String,
        /// The entry's key.
        key: NamedParts,
    },
    /// The entries of one partition.
    Partition {
        /// The cache's name.
        cache: String,
        /// The partition's parts.
        partition: NamedParts,
        /// Matchable parts that an entry must also have.
        matching: NamedParts,
    },
    /// A whole cache.
    All {
        /// The cache's name.
        cache: String,
    },
    /// The entries with this tag, in every cache.
    Tag(String),
    /// One key that another program keeps in the same Redis.
    RawKey(String),
    /// Another program's key of this name, and all that begin with it and a colon.
    RawFamily(String),
}

impl Target {
    /// Targets the entries with this tag, in every cache.
    pub fn tag(tag: impl Into<String>) -> Self {
        Selector::Tag(tag.into()).into()
    }

    /// Targets a key that another program keeps in the same Redis.
    pub fn raw_key(key: impl Into<String>) -> Self {
        Selector::RawKey(key.into()).into()
    }

    /// Targets another program's key of this name, and all that begin with it and a colon.
    pub fn raw_family(name: impl Into<String>) -> Self {
        Selector::RawFamily(name.into()).into()
    }

    /// Forces a reload, but leaves the values as stand-ins for a failure.
    #[must_use]
    pub fn soft(self) -> Self {
        Self { soft: true, ..self }
    }
}

impl From<Selector> for Target {
    fn from(selector: Selector) -> Self {
        Self { selector, soft: false }
    }
}

impl<K: Key> From<&K> for Target {
    fn from(key: &K) -> Self {
        key.entry()
    }
}
