//! The names in Redis. Their parts hold no colon, and a key's text comes last, so none can collide.

use super::net::{SLOTS, slot_of};
use crate::model::{CacheSpec, Key, USUAL_SHARDS};

/// The version of all that is stored. Data of another version has other keys.
const FORMAT: &str = "v1";
pub const GLOBAL: &str = "global";
/// The hash tag of the keys that are for the whole namespace.
pub const COMMON_TAG: &str = "0";
/// The kinds of key that other programs may edit.
const EDITABLE: [&str; 3] = ["value", "hash", "set"];

/// Spells the keys of one namespace and service.
pub struct Names {
    namespace: String,
    /// `service.shop`
    pub service: String,
}

/// A key that holds values.
pub struct Holder<'a> {
    pub shard: usize,
    pub table: &'a str,
    /// An exact value's key, or else one that begins with the partition.
    pub key: Key,
}

impl Names {
    pub fn new(namespace: &str, service: &str) -> Self {
        Self { namespace: namespace.to_owned(), service: format!("service.{service}") }
    }

    /// `larder:v1:log:{7}`. The braces put all of a shard's keys in one cluster slot.
    pub fn tagged(&self, kind: &str, tag: &str) -> String {
        format!("{}:{FORMAT}:{kind}:{{{tag}}}", self.namespace)
    }

    /// Redis tests every write, by any program, against each prefix that is tracked. The kind comes
    /// before the shard so that these few will do.
    pub fn editable_prefixes(&self) -> [String; 3] {
        EDITABLE.map(|kind| format!("{}:{FORMAT}:{kind}:", self.namespace))
    }

    pub fn scope(&self, cache: &CacheSpec) -> &str {
        if cache.global { GLOBAL } else { &self.service }
    }

    /// `service.shop:song:1f03a9c2b7d4`
    pub fn table(&self, cache: &CacheSpec) -> String {
        format!("{}:{}:{}", self.scope(cache), cache.name, cache.layout())
    }

    pub fn is_own(&self, name: &str) -> bool {
        name.split(':').next() == Some(&self.namespace)
    }
}

impl<'a> Holder<'a> {
    pub fn parse(name: &'a str) -> Option<Self> {
        let (tag, rest) = name.split_once('{')?.1.split_once("}:")?;
        let end = rest.match_indices(':').nth(2).map_or(rest.len(), |(end, _)| end);
        Some(Self {
            shard: tag.split('.').next()?.parse().ok()?,
            table: &rest[..end],
            key: Key::from_encoded(rest.get(end + 1..).unwrap_or_default()),
        })
    }
}

/// A shard's hash tag. The usual shards have their number, whose slot is wherever it falls. Others have
/// the first of `7.0`, `7.1`… whose slot is near the middle of their share. Stored data depends on this.
pub fn shard_tag(shard: usize, count: usize) -> String {
    if count == USUAL_SHARDS {
        return shard.to_string();
    }
    let eighths = |eighths| (shard * 8 + eighths) * SLOTS / (count * 8);
    let mut tags = (0_u32..).map(|attempt| format!("{shard}.{attempt}"));
    tags.find(|tag| (eighths(3)..eighths(5)).contains(&slot_of(tag))).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_masters_get_equal_shares_of_the_shards() {
        for (count, masters) in [(64, 8), (64, 64), (24, 3), (256, 32), (1, 1), (60, 5)] {
            let mut shares = vec![0; masters];
            (0..count)
                .for_each(|shard| shares[slot_of(&shard_tag(shard, count)) * masters / SLOTS] += 1);
            assert_eq!(shares, vec![count / masters; masters]);
        }
        assert_eq!(slot_of("123456789"), 0x31c3);
    }

    #[test]
    fn a_key_that_holds_values_names_its_shard_table_and_key() {
        for (name, expected) in [
            ("l:v1:value:{14}:global:song:4d:a:b", (14, "global:song:4d", "a:b")),
            ("l:v1:hash:{7.31}:global:song:4d", (7, "global:song:4d", "")),
        ] {
            let Holder { shard, table, key } = Holder::parse(name).unwrap();
            assert_eq!((shard, table, key.as_str()), expected);
        }
    }
}
