//! From the parts that a request gives to the key or region that they name.

use std::borrow::Cow;

use super::Rules;
use crate::model::{
    CacheSpec, Error, GivenPart, Hook, Key, Part, PartKind, Query, Region, Role, Spelling,
    name_in_order,
};
use crate::origin::Filter;

/// A read that does not know its keys beforehand: a whole partition, or a search by an index.
#[derive(Clone)]
pub struct Scan {
    /// The list's own, or the alias.
    pub key: Key,
    pub filter: Filter,
    /// Rows that are larger than this together are refused.
    pub max_size: usize,
}

impl Scan {
    pub fn list(key: &Key, max_size: usize) -> Self {
        Self { key: key.clone(), filter: Filter { partition: key.clone(), index: None }, max_size }
    }

    pub fn check_size(&self, size: usize) -> Result<(), Error> {
        if size > self.max_size {
            Err(Error::BatchTooLarge { limit: self.max_size })
        } else {
            Ok(())
        }
    }

    /// The refusal of a search that finds several rows.
    pub fn duplicate(&self, cache: &CacheSpec) -> Error {
        let (cache, index) = (&cache.name, self.filter.index.as_ref().map_or("", |(name, _)| name));
        Error::Conflict(format!(
            "several rows of `{cache}` have this `{index}`; make it unique, or filter the index"
        ))
    }
}

/// What a read of one entry names.
pub enum Lookup {
    Key(Key),
    Alias(Box<Scan>),
}

impl Rules {
    /// A key, unless the query names one of the cache's indexes.
    #[inline]
    pub fn subject(&self, spelling: Spelling) -> Result<Lookup, Error> {
        match spelling {
            Spelling::Query(text) => self.subject_of_query(text),
            Spelling::InOrder(_) => self.spelled_key(spelling).map(Lookup::Key),
        }
    }

    fn subject_of_query(&self, text: &str) -> Result<Lookup, Error> {
        let mut query = Query::parse(text)?;
        Ok(match self.take_alias(&mut query)? {
            Some(alias) => Lookup::Alias(Box::new(alias)),
            None => Lookup::Key(self.key(query.into_parts())?),
        })
    }

    /// If the query names an index, this uses all of it.
    pub fn take_alias(&self, query: &mut Query) -> Result<Option<Scan>, Error> {
        let Some((index, text)) =
            query.take(|name| self.spec.indexes.iter().any(|index| index == name))
        else {
            return Ok(None);
        };
        self.alias(&index, &text, Query(std::mem::take(&mut query.0)).into_parts()).map(Some)
    }

    #[inline]
    pub fn spelled_key(&self, spelling: Spelling) -> Result<Key, Error> {
        // The commonest key of all is one word of text, with no names to match and no hook to ask.
        if let (Spelling::InOrder(Some(text)), [part]) = (spelling, &self.spec.parts[..])
            && matches!(part.kind, PartKind::Text)
            && !part.normalized
            && text.len() <= self.limits().max_key_size
            && let Some(key) = Key::of_word(text)
        {
            return Ok(key);
        }
        self.any_spelled_key(spelling)
    }

    fn any_spelled_key(&self, spelling: Spelling) -> Result<Key, Error> {
        match (spelling, &self.spec.parts[..]) {
            (Spelling::InOrder(Some(text)), [part]) if !part.normalized && !part.nullable => {
                self.limits().check_key(text.len())?;
                Ok(Key::encode(&[part
                    .canonical(Some(text.into()))
                    .map_err(|why| self.spec.bad_key(why))?]))
            }
            (Spelling::InOrder(text), _) => self.key(name_in_order(&self.spec.parts, text)),
            (Spelling::Query(text), _) => self.key(Query::parse(text)?.into_parts()),
        }
    }

    /// The parts that name a partition.
    pub fn spelled_partition<'a>(
        &'a self,
        spelling: Spelling<'a>,
    ) -> Result<Vec<GivenPart<'a>>, Error> {
        spelling.parts(&self.spec.parts[..self.spec.count(Role::Partition)])
    }

    /// The key that these parts name, after the policy's key hooks.
    pub fn key<'a>(&self, given: impl IntoIterator<Item = GivenPart<'a>>) -> Result<Key, Error> {
        let mut parts = self.spec.bind_key(given, self.limits())?;
        self.normalize(parts.iter_mut().enumerate())?;
        Ok(Key::encode(&parts))
    }

    /// A key that has just the parts that name a partition, after the policy's key hooks.
    pub fn partition<'a>(
        &self,
        given: impl IntoIterator<Item = GivenPart<'a>>,
    ) -> Result<Key, Error> {
        let mut parts = self.spec.bind_partition(given, self.limits())?;
        self.normalize(parts.iter_mut().enumerate())?;
        Ok(Key::encode(&parts))
    }

    /// The entries of one partition that have the matching parts, after the policy's key hooks.
    pub fn region<'a>(
        &self,
        partition: impl IntoIterator<Item = GivenPart<'a>>,
        matching: impl IntoIterator<Item = GivenPart<'a>>,
    ) -> Result<Region, Error> {
        let mut parts = self.spec.bind_pattern(partition, matching, self.limits())?;
        let given =
            parts.iter_mut().enumerate().filter_map(|(index, part)| Some((index, part.as_mut()?)));
        self.normalize(given)?;
        Ok(Region::pattern(&parts))
    }

    /// The key of the list that these parts name, after the policy's key hooks.
    pub fn list_key<'a>(
        &self,
        partition: impl IntoIterator<Item = GivenPart<'a>>,
    ) -> Result<Key, Error> {
        if !self.spec.is_partitioned() {
            return Err(self.spec.bad_key("it has no partitions to list; give its key `single_partition` or a `partition` part"));
        }
        Ok(self.partition(partition)?.list_key(&self.spec))
    }

    /// The list of this key, as far as a reader may ask for it.
    pub fn list(&self, key: &Key) -> Scan {
        Scan::list(key, self.limits().max_batch_size)
    }

    /// `partition` are the other parts that a request gives.
    pub fn alias<'a>(
        &self,
        index: &str,
        text: &str,
        partition: impl IntoIterator<Item = GivenPart<'a>>,
    ) -> Result<Scan, Error> {
        let position = self.spec.indexes.iter().position(|name| name == index);
        let position =
            position.ok_or_else(|| self.spec.bad_key(format!("it has no index `{index}`")))?;
        self.limits().check_key(text.len())?;
        let partition = self.partition(partition)?;
        let key = partition.alias(&self.spec, self.index_version, position, text);
        Ok(Scan {
            key,
            max_size: self.limits().max_value_size,
            filter: Filter { partition, index: Some((index.to_owned(), text.to_owned())) },
        })
    }

    fn normalize<'a, 'b: 'a>(
        &self,
        parts: impl Iterator<Item = (usize, &'a mut Part<'b>)>,
    ) -> Result<(), Error> {
        for (index, part) in parts.filter(|&(index, _)| self.spec.parts[index].normalized) {
            let Some(text) = part else { continue };
            let declared = &self.spec.parts[index];
            let normalized = match self.policy.recall_normalized(&self.spec, index, text) {
                Some(known) => known,
                None => self.ask(|policy| policy.normalize(&self.spec, index, text))?.map_err(
                    |why| {
                        self.spec.bad_key(format!("its policy refuses `{}`: {why}", declared.name))
                    },
                )?,
            };
            if normalized == **text {
                continue;
            }
            let fitting =
                self.limits().check_key(normalized.len()).map_err(|error| error.to_string());
            *part = fitting
                .and_then(|()| declared.canonical(Some(Cow::Owned(normalized.into()))))
                .map_err(|why| {
                    self.note_hook_fault(self.policy.failure(&self.spec, Hook::Key, why))
                })?;
        }
        Ok(())
    }
}
