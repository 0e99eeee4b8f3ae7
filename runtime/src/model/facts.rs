//! What is known of how a value came, and what an entry keeps of that.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use super::{CacheSpec, Query, Timestamp};

/// Every store hook sees these.
pub const CACHING_HEADERS: [&str; 2] = ["cache-control", "age"];
/// What a conditional request is made from.
pub const VALIDATORS: [&str; 2] = ["etag", "last-modified"];
/// A longer header is left out, as if it had not been sent.
const MAX_HEADER: usize = 8 << 10;
const NOTES: &str = "note:";

/// Why a value is being judged.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Cause {
    /// Nothing was cached.
    #[default]
    Load,
    /// An earlier entry is being loaded again.
    Refresh,
    /// A caller has written it.
    Write,
}

/// Some headers, each under its name in lower case.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Headers(pub Vec<(String, String)>);

impl Headers {
    /// Those that this cache has any use for. The lines of one name are joined.
    pub fn for_cache<'a>(
        cache: &CacheSpec,
        lines: impl IntoIterator<Item = (&'a str, &'a [u8])>,
    ) -> Self {
        let mut headers = Self::default();
        for (name, value) in lines {
            let is_it = |known: &str| known.eq_ignore_ascii_case(name);
            if !(cache.shows_header(name) || VALIDATORS.into_iter().any(is_it)) {
                continue;
            }
            let value = String::from_utf8_lossy(value.trim_ascii());
            match headers.0.iter_mut().find(|(known, _)| is_it(known)) {
                Some((_, earlier)) => *earlier = format!("{earlier}, {value}"),
                None => headers.0.push((name.to_ascii_lowercase(), value.into_owned())),
            }
        }
        // A `Cache-Control` that is too long to read may have forbidden storing.
        for (_, value) in headers
            .0
            .iter_mut()
            .filter(|(name, value)| name == "cache-control" && value.len() > MAX_HEADER)
        {
            "no-store".clone_into(value);
        }
        headers.0.retain(|(_, value)| value.len() <= MAX_HEADER);
        headers
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(known, _)| known == name).map(|(_, value)| value.as_str())
    }

    /// Adds the stored ones that a 304 has not replaced. An `Age` is not among them: it was the earlier answer's.
    pub fn fill_in_from(&mut self, stored: &Self) {
        let missing = Vec::from_iter(
            stored.0.iter().filter(|(name, _)| name != "age" && self.get(name).is_none()).cloned(),
        );
        self.0.extend(missing);
    }
}

/// What an origin, a lease's holder or a writer tells besides the value. A transaction stores its fields.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Facts {
    pub status: Option<u16>,
    pub headers: Headers,
    /// How long the load took. None leaves it to be measured.
    pub took: Option<Duration>,
}

/// What a load has brought.
#[derive(Clone, Debug, Default)]
pub struct Loaded {
    /// None if there is no such value.
    pub bytes: Option<Bytes>,
    pub facts: Facts,
    /// In place of the policy's.
    pub lifetime: Option<Duration>,
    /// The loader's own rule keeps it out.
    pub is_unwanted: bool,
}

impl From<Option<Bytes>> for Loaded {
    fn from(bytes: Option<Bytes>) -> Self {
        Self { bytes, ..Self::default() }
    }
}

/// The cost of loading an entry again, on a scale of two steps to each doubling.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cost(u8);

impl Cost {
    pub const STEPS: usize = 32;

    /// One is the cost of an entry that is given none.
    pub fn of(cost: u64) -> Self {
        Self::at_step(((cost.max(1) as f64).log2() * 2.0).round() as u8)
    }

    pub fn at_step(step: u8) -> Self {
        Self(step.min(Self::STEPS as u8 - 1))
    }

    pub fn step(self) -> u8 {
        self.0
    }

    /// How many times dearer it is than a cheaper one.
    pub fn times(self, cheaper: Self) -> f32 {
        (f32::from(self.0.saturating_sub(cheaper.0)) / 2.0).exp2()
    }
}

/// What a policy has decided for one entry, and what renews it. Most entries have none.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Notes {
    pub stale_on_failure: Option<Duration>,
    pub stale_on_timeout: Option<Duration>,
    pub cost: Cost,
    /// The policy's deadline, in the shared time, which no caller's lifetime passes.
    pub latest: Option<Timestamp>,
    /// The origin's, where it has sent a validator.
    pub headers: Headers,
}

impl Notes {
    pub fn if_any(self) -> Option<Arc<Self>> {
        (self != Self::default()).then(|| Arc::new(self))
    }

    /// How long past its expiry it may be needed as a stand-in.
    pub fn grace(&self) -> Duration {
        self.stale_on_failure.max(self.stale_on_timeout).unwrap_or_default()
    }

    /// One word, such as `note:failure=500&cost=9&h.etag=%221%22`. It is stored among an entry's tags, where
    /// a release that does not know it passes it over.
    pub fn to_word(&self) -> String {
        let windows = [("failure", self.stale_on_failure), ("timeout", self.stale_on_timeout)];
        let windows = windows
            .into_iter()
            .filter_map(|(name, window)| Some(format!("{name}={}", window?.as_millis())));
        let escape = |text| utf8_percent_encode(text, NON_ALPHANUMERIC);
        let headers = self
            .headers
            .0
            .iter()
            .map(|(name, value)| format!("h.{}={}", escape(name), escape(value)));
        let latest = self.latest.map(|time| format!("latest={}", time.0));
        let pairs = windows.chain(latest).chain([format!("cost={}", self.cost.0)]).chain(headers);
        format!("{NOTES}{}", Vec::from_iter(pairs).join("&"))
    }

    /// None for any other word.
    pub fn from_word(word: &str) -> Option<Self> {
        let mut notes = Self::default();
        for (name, text) in Query::parse(word.strip_prefix(NOTES)?).ok()?.0 {
            let window = || text.parse().ok().map(Duration::from_millis);
            match (&*name, name.strip_prefix("h.")) {
                ("failure", _) => notes.stale_on_failure = window(),
                ("timeout", _) => notes.stale_on_timeout = window(),
                ("latest", _) => notes.latest = text.parse().ok().map(Timestamp),
                ("cost", _) => notes.cost = Cost::at_step(text.parse().unwrap_or_default()),
                (_, Some(header)) => notes.headers.0.push((header.to_owned(), text.into_owned())),
                _ => {}
            }
        }
        Some(notes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn notes_of_the_first_format_are_read_and_written_alike() {
        let word = "note:failure=500&cost=9&h.etag=W%2F%22a%20b%22";
        let notes = Notes::from_word(word).unwrap();
        assert_eq!(
            (notes.grace(), notes.cost, notes.headers.get("etag")),
            (Duration::from_millis(500), Cost::of(23), Some("W/\"a b\""))
        );
        assert_eq!(notes.to_word(), word);
        assert_eq!(Notes::from_word(&format!("{word}&later=1")), Some(notes));
    }
}
