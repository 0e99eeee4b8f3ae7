//! Which cache and entry a key means. The first that fits decides: a cache's name, a spelling, the default cache.

use std::sync::Arc;

use super::refusal::Refusal;
use crate::engine::{Cache, Catalog, Lookup};
use crate::model::{Error, GivenPart, Key, Spelling};

/// How a key names an entry of its cache.
pub enum Form<'a> {
    AfterName(Spelling<'a>),
    ByTemplate(Vec<GivenPart<'a>>),
    Verbatim(&'a [u8]),
}

#[inline]
pub fn locate<'a>(catalog: &'a Catalog, key: &'a [u8]) -> Option<(&'a Arc<Cache>, Form<'a>)> {
    let verbatim = || Some((catalog.default.as_ref()?, Form::Verbatim(key)));
    let Ok(text) = str::from_utf8(key) else { return verbatim() };
    let (name, spelling) = Spelling::split(text);
    let named = catalog.find(name).filter(|cache| !is_default(catalog, cache));
    let after_name = named.map(|cache| (cache, Form::AfterName(spelling)));
    if named.is_some_and(|cache| is_named_by(cache, spelling)) {
        return after_name;
    }
    let by_template = |cache: &'a Arc<Cache>| {
        Some((cache, Form::ByTemplate(cache.spec.spelling.as_ref()?.read(text)?)))
    };
    catalog.spelled.iter().find_map(by_template).or_else(verbatim).or(after_name)
}

/// Whether what follows a cache's name makes a key its own, whatever else could take that.
#[inline]
fn is_named_by(cache: &Cache, spelling: Spelling) -> bool {
    match spelling {
        Spelling::Query(_) => true,
        _ if cache.spec.spelling.is_some() => false,
        Spelling::InOrder(Some(_)) => true,
        Spelling::InOrder(None) => cache.spec.parts.iter().all(|part| part.nullable),
    }
}

#[inline]
pub fn is_default(catalog: &Catalog, cache: &Arc<Cache>) -> bool {
    catalog.default.as_ref().is_some_and(|default| Arc::ptr_eq(default, cache))
}

/// The cache that a key which has none was meant for.
pub fn meant_cache(catalog: &Catalog, key: &[u8]) -> String {
    let own = || Spelling::split(&String::from_utf8_lossy(key)).0.to_owned();
    catalog.default_name.clone().unwrap_or_else(own)
}

/// A key that reads back as this entry. None for one of the default cache that another cache would take.
pub fn spell(catalog: &Catalog, cache: &Arc<Cache>, key: &Key) -> Option<Vec<u8>> {
    let is_own = |text: &Vec<u8>| {
        locate(catalog, text).is_some_and(|(found, form)| {
            Arc::ptr_eq(found, cache) && form.key(cache).is_ok_and(|found| found == *key)
        })
    };
    if is_default(catalog, cache) {
        return Some(key.to_bytes()).filter(is_own);
    }
    let Some(template) = &cache.spec.spelling else { return Some(cache.spell(key).into()) };
    let written = template.write(key).map(String::into_bytes).filter(is_own);
    Some(written.unwrap_or_else(|| cache.spell_as_query(key).into()))
}

impl Form<'_> {
    #[inline]
    pub fn key(self, cache: &Cache) -> Result<Key, Refusal> {
        Ok(match self {
            Self::AfterName(spelling) => cache.spelled_key(spelling)?,
            Self::ByTemplate(parts) => cache.key(parts)?,
            Self::Verbatim(bytes) => match str::from_utf8(bytes) {
                Ok(text) => cache.spelled_key(Spelling::InOrder(Some(text)))?,
                Err(_) => binary_key(cache, bytes)?,
            },
        })
    }

    /// A key, unless it names one of the cache's indexes.
    #[inline]
    pub fn subject(self, cache: &Cache) -> Result<Lookup, Refusal> {
        match self {
            Self::AfterName(spelling) => Ok(cache.subject(spelling)?),
            form => form.key(cache).map(Lookup::Key),
        }
    }
}

/// A key hook and an origin take text, in which two such keys could be one.
fn binary_key(cache: &Cache, bytes: &[u8]) -> Result<Key, Error> {
    if cache.spec.has_key_hooks() || cache.origin.is_some() {
        return Err(cache.spec.bad_key("with an origin or a key hook, it must be UTF-8"));
    }
    cache.limits().check_key(bytes.len())?;
    Ok(Key::of_bytes(bytes))
}
