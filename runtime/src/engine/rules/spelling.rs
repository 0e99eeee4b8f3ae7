//! Writing keys out so that they can be given back. Their hooks have run, and may not bear running again.

use serde_json::Value;

use super::Rules;
use crate::model::{Key, Region, STORED, given_json};

impl Rules {
    /// As [`CacheSpec::key_as_json`](crate::model::CacheSpec::key_as_json), with a mark if the hooks would move it.
    pub fn key_as_json(&self, key: &Key) -> Value {
        let mut json = self.spec.key_as_json(key);
        if self.would_move(key) {
            json[STORED] = self.mark().into();
        }
        json
    }

    /// Likewise on one line.
    pub fn spell(&self, key: &Key) -> String {
        if self.would_move(key) { self.spell_as_query(key) } else { self.spec.spell(key) }
    }

    pub fn spell_as_query(&self, key: &Key) -> String {
        let query = self.spec.spell_as_query(key);
        if self.would_move(key) { format!("{query}&{STORED}={}", self.mark()) } else { query }
    }

    /// Likewise for a target.
    pub fn region_as_json(&self, region: &Region) -> Value {
        let (mut json, none) = (self.spec.region_as_json(region), serde_json::Map::new());
        let [partition, matching] = ["partition", "matching"].map(|name| json[name].as_object());
        let again = partition.filter(|_| self.spec.has_key_hooks()).map(|partition| {
            self.region(given_json(partition), given_json(matching.unwrap_or(&none)))
        });
        if again.is_some_and(|again| again.ok().as_ref() != Some(region)) {
            json["partition"][STORED] = self.mark().into();
        }
        json
    }

    /// Under another layout the hooks may be others, so the mark holds for this one alone.
    pub(super) fn mark(&self) -> String {
        self.spec.layout().to_string()
    }

    fn would_move(&self, key: &Key) -> bool {
        self.spec.has_key_hooks() && {
            let names = self.spec.parts.iter().map(|part| part.name.as_str().into());
            self.key(names.zip(key.decode(self.spec.parts.len()))).ok().as_ref() != Some(key)
        }
    }
}
