//! What key hooks have answered. An answer depends on its arguments alone, so a hit need not ask again.

use quick_cache::sync::Cache;
use quick_cache::{Equivalent, Weighter};
use smol_str::SmolStr;

/// For each policy, in bytes.
const CAPACITY: u64 = 4 << 20;
const OVERHEAD: usize = 96;

/// The positions of a cache and of its part.
type Place = (u32, usize);

pub struct Memo(Cache<(Place, SmolStr), SmolStr, BySize>);

impl Memo {
    pub fn new() -> Self {
        Self(Cache::with_weighter(1024, CAPACITY, BySize))
    }

    pub fn get(&self, place: Place, text: &str) -> Option<SmolStr> {
        self.0.get(&Question(place, text))
    }

    pub fn insert(&self, place: Place, text: &str, answer: SmolStr) {
        self.0.insert((place, text.into()), answer);
    }
}

#[derive(Hash)]
struct Question<'a>(Place, &'a str);

impl Equivalent<(Place, SmolStr)> for Question<'_> {
    fn equivalent(&self, (place, text): &(Place, SmolStr)) -> bool {
        self.0 == *place && self.1 == text
    }
}

#[derive(Clone)]
struct BySize;

impl Weighter<(Place, SmolStr), SmolStr> for BySize {
    fn weight(&self, (_, text): &(Place, SmolStr), answer: &SmolStr) -> u64 {
        (OVERHEAD + text.len() + answer.len()) as u64
    }
}
