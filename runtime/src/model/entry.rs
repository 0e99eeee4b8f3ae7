//! A value on its way into or out of a tier.

use std::ops::{Deref, DerefMut};

use super::{Key, Life, Region, Timestamp, Value};

/// An entry's keys in its cache's indexes.
#[derive(Clone, Debug, Default)]
pub struct Aliases {
    /// Of the policy that extracted them.
    pub version: u32,
    pub keys: Box<[Key]>,
}

#[derive(Debug)]
pub struct Entry {
    pub life: Life,
    /// None remembers that the origin has no value.
    pub value: Option<Value>,
    pub tags: Box<[Region]>,
    pub aliases: Aliases,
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
        }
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
