//! A command's arguments, taken one by one.

use std::ops::Range;

use std::sync::Arc;

use bytes::Bytes;

use super::frame;
use super::keyspace::{self, Form};
use super::refusal::Refusal;
use super::reply::Output;
use crate::engine::{Cache, Catalog, Engine};
use crate::model::text::excerpt;
use crate::model::{Grant, Key, Rights, Spelling, Timestamp};

/// A command that is about to begin, once the client is known to be allowed in.
pub struct Call<'a> {
    pub engine: &'a Arc<Engine>,
    pub catalog: &'a Arc<Catalog>,
    pub now: Timestamp,
    pub grant: &'a Grant,
    /// What the command needs on each cache that it names.
    pub rights: Rights,
    pub arguments: Arguments<'a>,
    /// For a reply that is written straight from memory.
    pub output: Output<'a>,
}

impl<'a> Call<'a> {
    #[inline]
    pub fn cache(&self, name: &str) -> Result<&'a Arc<Cache>, Refusal> {
        self.grant.check(self.rights, name)?;
        Ok(self.catalog.get(name)?)
    }

    /// The cache that the next argument is a key of.
    #[inline]
    pub fn located(&mut self) -> Result<(&'a Arc<Cache>, Form<'a>), Refusal> {
        let key = self.arguments.bytes()?;
        let Some((cache, form)) = keyspace::locate(self.catalog, key) else {
            return Err(self.stray(key));
        };
        self.grant.check(self.rights, &cache.spec.name)?;
        Ok((cache, form))
    }

    #[cold]
    fn stray(&self, key: &[u8]) -> Refusal {
        let unknown = self.cache(&keyspace::meant_cache(self.catalog, key)).err();
        unknown.unwrap_or_else(|| {
            Refusal::new("only a key of the `resp_default_cache` can be binary; send this as UTF-8")
        })
    }

    /// The cache that the next argument names, and the rest of that argument, which names a partition.
    pub fn spelling(&mut self) -> Result<(&'a Arc<Cache>, Spelling<'a>), Refusal> {
        let (name, spelling) = Spelling::split(self.arguments.text()?);
        Ok((self.cache(name)?, spelling))
    }

    pub fn key(&mut self) -> Result<(Arc<Cache>, Key), Refusal> {
        self.borrowed_key().map(|(cache, key)| (cache.clone(), key))
    }

    #[inline]
    pub fn borrowed_key(&mut self) -> Result<(&'a Arc<Cache>, Key), Refusal> {
        let (cache, form) = self.located()?;
        Ok((cache, form.key(cache)?))
    }

    /// Has the next command's entry fetched while this one runs. Most pipelines keep to one cache, and most
    /// keys are stored as they are spelled. A wrong guess costs little.
    #[inline]
    pub fn look_ahead(&self, cache: &Arc<Cache>) {
        let prefix =
            if keyspace::is_default(self.catalog, cache) { 0 } else { cache.spec.name.len() + 1 };
        let next = frame::first_argument(self.arguments.after);
        if let Some(key) = next.and_then(|next| next.get(prefix..)) {
            cache.tiers.memory.prefetch(key);
        }
    }

    /// All the arguments that are left.
    pub fn keys(&mut self) -> Result<Vec<(Arc<Cache>, Key)>, Refusal> {
        self.engine.limits().check_batch_keys(self.arguments.left())?;
        (0..self.arguments.left()).map(|_| self.key()).collect()
    }
}

#[derive(Clone)]
pub struct Arguments<'a> {
    input: &'a [u8],
    ranges: std::slice::Iter<'a, Range<usize>>,
    /// The input that follows the command.
    after: &'a [u8],
}

impl<'a> Arguments<'a> {
    /// Of the whole command that the parser has found in `input`.
    pub fn new(input: &'a [u8], parser: &'a frame::Parser) -> Self {
        Self { input, ranges: parser.arguments[1..].iter(), after: &input[parser.end..] }
    }

    /// The whole command, as it was sent.
    pub fn frame(&self) -> &'a [u8] {
        &self.input[..self.input.len() - self.after.len()]
    }

    pub fn left(&self) -> usize {
        self.ranges.len()
    }

    #[inline]
    pub fn bytes(&mut self) -> Result<&'a [u8], Refusal> {
        let range = self.ranges.next().ok_or_else(syntax_error)?;
        Ok(&self.input[range.clone()])
    }

    pub fn value(&mut self) -> Result<Bytes, Refusal> {
        self.bytes().map(Bytes::copy_from_slice)
    }

    #[inline]
    pub fn text(&mut self) -> Result<&'a str, Refusal> {
        str::from_utf8(self.bytes()?)
            .map_err(|_| Refusal::new("only a value can be binary; send this as UTF-8"))
    }

    /// The next argument in capitals, if there is one.
    pub fn option(&mut self) -> Option<String> {
        Some(excerpt(&String::from_utf8_lossy(self.bytes().ok()?)).to_ascii_uppercase())
    }

    pub fn number<T: TryFrom<i64>>(&mut self) -> Result<T, Refusal> {
        integer(self.bytes()?)
    }
}

/// As Redis reads one: with no plus sign, and no zero or space before it.
pub fn integer<T: TryFrom<i64>>(bytes: &[u8]) -> Result<T, Refusal> {
    let number = str::from_utf8(bytes).ok().and_then(|text| text.parse::<i64>().ok());
    let exact = number.filter(|&number| itoa::Buffer::new().format(number).as_bytes() == bytes);
    exact
        .and_then(|number| number.try_into().ok())
        .ok_or_else(|| Refusal::new("value is not an integer or out of range"))
}

pub fn syntax_error() -> Refusal {
    Refusal::new("syntax error")
}

pub fn unknown_option(option: &str, known: &str) -> Refusal {
    Refusal::new(format!("syntax error at `{option}`; supported here: {known}"))
}

/// Keeps the order within each cache, and each item's place in the whole.
pub fn by_cache<T>(
    items: impl IntoIterator<Item = (Arc<Cache>, T)>,
) -> Vec<(Arc<Cache>, Vec<usize>, Vec<T>)> {
    let mut groups = Vec::<(Arc<Cache>, Vec<_>, Vec<_>)>::new();
    for (place, (cache, item)) in items.into_iter().enumerate() {
        match groups.iter_mut().find(|(known, ..)| Arc::ptr_eq(known, &cache)) {
            Some((_, places, items)) => {
                places.push(place);
                items.push(item);
            }
            None => groups.push((cache, vec![place], vec![item])),
        }
    }
    groups
}
