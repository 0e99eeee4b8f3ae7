//! Checks the parts that a request names against a cache's key.

use std::borrow::Cow;

use serde_json::json;
use smallvec::{SmallVec, smallvec};

use super::text::{excerpt, listed};
use super::{CacheSpec, Error, Key, Limits, Part, PartKind, PartList, PartSpec, Region, Role};

/// A part's name and text, as a request gives them.
pub type GivenPart<'a> = (Cow<'a, str>, Part<'a>);

/// Among a key's parts, this marks it as one that has been through its hooks. No part can have this name.
pub const STORED: &str = "~stored";

/// For each declared part, what was given for it.
type Slots<'a> = SmallVec<[Option<Part<'a>>; 4]>;

impl CacheSpec {
    /// The parts of a whole key, in order and in canonical form.
    pub fn bind_key<'a>(
        &self,
        given: impl IntoIterator<Item = GivenPart<'a>>,
        limits: &Limits,
    ) -> Result<PartList<'a>, Error> {
        let mut slots = smallvec![None; self.parts.len()];
        self.place(given, None, &mut slots, limits)?;
        slots.into_iter().zip(&self.parts).map(|(slot, part)| self.or_null(slot, part)).collect()
    }

    /// The parts that select entries of one partition. Those that select nothing are none.
    pub fn bind_pattern<'a>(
        &self,
        partition: impl IntoIterator<Item = GivenPart<'a>>,
        matching: impl IntoIterator<Item = GivenPart<'a>>,
        limits: &Limits,
    ) -> Result<Slots<'a>, Error> {
        if !self.is_partitioned() {
            return Err(self.bad_key("it has no partitions; target an `entry`, or `all`"));
        }
        let mut slots = smallvec![None; self.parts.len()];
        self.place(partition, Some(Role::Partition), &mut slots, limits)?;
        self.place(matching, Some(Role::Matchable), &mut slots, limits)?;
        for (slot, part) in slots.iter_mut().zip(&self.parts) {
            if part.role == Role::Partition {
                *slot = Some(self.or_null(slot.take(), part)?);
            }
        }
        Ok(slots)
    }

    /// The parts that name a partition. A cache that is not partitioned has none.
    pub fn bind_partition<'a>(
        &self,
        given: impl IntoIterator<Item = GivenPart<'a>>,
        limits: &Limits,
    ) -> Result<PartList<'a>, Error> {
        let mut slots = smallvec![None; self.parts.len()];
        self.place(given, Some(Role::Partition), &mut slots, limits)?;
        slots
            .into_iter()
            .zip(&self.parts)
            .take(self.count(Role::Partition))
            .map(|(slot, part)| self.or_null(slot, part))
            .collect()
    }

    fn place<'a>(
        &self,
        given: impl IntoIterator<Item = GivenPart<'a>>,
        role: Option<Role>,
        slots: &mut Slots<'a>,
        limits: &Limits,
    ) -> Result<(), Error> {
        let mut size = 0;
        for (name, text) in given.into_iter().filter(|(name, _)| name != STORED) {
            size += text.as_deref().map_or(0, str::len);
            limits.check_key(size)?;
            let wanted =
                |part: &PartSpec| part.name == name && role.is_none_or(|role| part.role == role);
            let Some(index) = self.parts.iter().position(wanted) else {
                return Err(self.no_such_part(&name, role));
            };
            let text = self.parts[index].canonical(text).map_err(|why| self.bad_key(why))?;
            if slots[index].replace(text).is_some() {
                return Err(self.bad_key(format!("`{name}` is given twice; give it once")));
            }
        }
        Ok(())
    }

    fn or_null<'a>(&self, slot: Option<Part<'a>>, part: &PartSpec) -> Result<Part<'a>, Error> {
        match slot {
            Some(text) => Ok(text),
            None if part.nullable => Ok(None),
            None => Err(self.bad_key(format!("`{}` ({}) is missing", part.name, part.kind_name()))),
        }
    }

    fn no_such_part(&self, name: &str, role: Option<Role>) -> Error {
        let kind = match role {
            Some(Role::Partition) => "partition",
            Some(Role::Matchable) => "matchable",
            Some(Role::Plain) | None => "key",
        };
        let parts = self.parts.iter().filter(|part| role.is_none_or(|role| part.role == role));
        let known = listed(parts.map(|part| &part.name));
        self.bad_key(format!(
            "`{}` is not a {kind} part; its {kind} parts are: {known}",
            excerpt(name)
        ))
    }

    /// A key as requests and replies write it in JSON: `{"id": 7}`.
    pub fn key_as_json(&self, key: &Key) -> serde_json::Value {
        let parts = self.parts.iter().zip(key.decode(self.parts.len()));
        parts.map(|(part, text)| (part.name.clone(), part.as_json(text))).collect()
    }

    /// A region of this cache as a target names it.
    pub fn region_as_json(&self, region: &Region) -> serde_json::Value {
        let Some(pattern) = region.decode_pattern() else {
            return json!({"cache": self.name, "all": true});
        };
        let mut target = json!({"cache": self.name, "partition": {}});
        for (part, text) in
            self.parts.iter().zip(pattern).filter_map(|(part, text)| Some((part, text?)))
        {
            target[if part.role == Role::Partition { "partition" } else { "matching" }]
                [&part.name] = part.as_json(text);
        }
        target
    }

    pub fn bad_key(&self, why: impl Into<String>) -> Error {
        Error::BadKey { cache: self.name.clone(), why: why.into() }
    }
}

impl PartSpec {
    pub fn as_json(&self, part: Part) -> serde_json::Value {
        match (&self.kind, part) {
            (_, None) => serde_json::Value::Null,
            (PartKind::Integer { .. } | PartKind::Boolean, Some(text)) => {
                text.parse().unwrap_or_default()
            }
            (PartKind::Text | PartKind::OneOf(_), Some(text)) => text.into(),
        }
    }

    /// The one spelling of this part that is stored, or why there is none.
    pub fn canonical<'a>(&self, part: Part<'a>) -> Result<Part<'a>, String> {
        let Some(text) = part else {
            return if self.nullable {
                Ok(None)
            } else {
                Err(format!("`{}` cannot be null", self.name))
            };
        };
        let expected = match &self.kind {
            PartKind::Text => return Ok(Some(text)),
            PartKind::Integer { min, max } => match text.parse::<i128>() {
                Ok(number) if (i128::from(*min)..=i128::from(*max)).contains(&number) => {
                    let is_canonical = itoa::Buffer::new().format(number) == text;
                    return Ok(Some(if is_canonical { text } else { number.to_string().into() }));
                }
                Ok(_) => format!("an integer from {min} to {max}"),
                Err(_) => "an integer".to_owned(),
            },
            PartKind::Boolean => {
                match ["true", "false"].into_iter().find(|name| text.eq_ignore_ascii_case(name)) {
                    Some(name) => return Ok(Some(name.into())),
                    None => "`true` or `false`".to_owned(),
                }
            }
            PartKind::OneOf(names) if names.iter().any(|name| *name == text) => {
                return Ok(Some(text));
            }
            PartKind::OneOf(names) => format!("one of {}", listed(names)),
        };
        Err(format!("`{}` must be {expected}, not `{}`", self.name, excerpt(&text)))
    }
}

pub fn given(parts: &larder_sdk::NamedParts) -> impl Iterator<Item = GivenPart<'_>> {
    parts.iter().map(|(name, text)| (Cow::from(name), text.as_ref().map(Cow::from)))
}

/// The inverse of [`CacheSpec::key_as_json`].
pub fn given_json(
    parts: &serde_json::Map<String, serde_json::Value>,
) -> impl Iterator<Item = GivenPart<'_>> {
    parts.iter().map(|(name, value)| {
        let text = match value {
            serde_json::Value::Null => None,
            serde_json::Value::String(text) => Some(text.into()),
            other => Some(other.to_string().into()),
        };
        (name.into(), text)
    })
}
