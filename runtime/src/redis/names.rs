//! The names in Redis. Their parts hold no colon, and a key's text comes last, so none can collide.

use std::ops::Range;

use crate::model::{CacheSpec, Key};

/// The version of all that is stored. Data of another version has other keys.
const FORMAT: &str = "v1";
pub const GLOBAL: &str = "global";

/// Spells the keys of one namespace and service.
pub struct Names {
    namespace: String,
    /// `service.shop`
    pub service: String,
}

impl Names {
    pub fn new(namespace: &str, service: &str) -> Self {
        Self { namespace: namespace.to_owned(), service: format!("service.{service}") }
    }

    /// `larder:v1:log:{7}`. The braces put all of a shard's keys in one cluster slot.
    pub fn in_shard(&self, kind: &str, shard: usize) -> String {
        format!("{}:{FORMAT}:{kind}:{{{shard}}}", self.namespace)
    }

    /// What exact values begin with: those of a single shard, or else all.
    ///
    /// Redis tests every write, by any program, against each prefix that is tracked. The kind comes
    /// before the shard so that one will do.
    pub fn value_prefix(&self, shards: &Range<usize>) -> String {
        match shards.len() {
            1 => self.in_shard("value", shards.start),
            _ => format!("{}:{FORMAT}:value:", self.namespace),
        }
    }

    pub fn scope(&self, cache: &CacheSpec) -> &str {
        if cache.global { GLOBAL } else { &self.service }
    }

    /// `service.shop:song:1f03a9c2b7d4`
    pub fn table(&self, cache: &CacheSpec) -> String {
        format!("{}:{}:{}", self.scope(cache), cache.name, cache.layout())
    }

    /// The table and the key of an exact value.
    pub fn parse_value<'a>(&self, name: &'a str) -> Option<(&'a str, Key)> {
        let (_, rest) = name.split_once("}:")?;
        let (end, _) = rest.match_indices(':').nth(2)?;
        Some((&rest[..end], Key::from_encoded(&rest[end + 1..])))
    }

    pub fn is_own(&self, name: &str) -> bool {
        name.split(':').next() == Some(&self.namespace)
    }
}
