//! A value on its way into or out of a tier.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::{Key, Life, Notes, Region, Timestamp, Value};

/// An entry's keys in its cache's indexes.
#[derive(Clone, Debug, Default)]
pub struct Aliases {
    /// Of the policy that extracted them.
    pub version: u32,
    pub keys: Box<[Key]>,
}

/// A value or an absence, with all that is stored beside it.
#[derive(Clone, Debug)]
pub struct Entry {
    pub life: Life,
    /// None remembers that the origin has no value.
    pub value: Option<Value>,
    pub tags: Box<[Region]>,
    pub aliases: Aliases,
    pub notes: Option<Arc<Notes>>,
}

impl Entry {
    pub fn new(
        value: Option<Value>,
        tags: Vec<Region>,
        written: Timestamp,
        expires: Timestamp,
    ) -> Self {
        Self {
            life: Life::new(written, expires),
            value,
            tags: tags.into(),
            aliases: Aliases::default(),
            notes: None,
        }
    }

    /// With no value, and with the tags and notes among these stored words.
    pub fn of_words<'a>(
        words: impl Iterator<Item = &'a str> + Clone,
        written: Timestamp,
        expires: Timestamp,
    ) -> Self {
        let tags = words.clone().map(Region::from_encoded).filter(Region::is_tag).collect();
        let notes = words.filter_map(Notes::from_word).next().and_then(Notes::if_any);
        Self { notes, ..Self::new(None, tags, written, expires) }
    }

    /// Says that the origin has no value, and is not kept.
    pub fn is_tombstone(&self) -> bool {
        self.value.is_none() && self.expires() == self.written()
    }
}

impl Deref for Entry {
    type Target = Life;

    fn deref(&self) -> &Life {
        &self.life
    }
}

impl DerefMut for Entry {
    fn deref_mut(&mut self) -> &mut Life {
        &mut self.life
    }
}
