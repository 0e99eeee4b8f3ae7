//! `lru`, `lfu` and `forget`: a full cache shrinks to its `keep_quota` in one step.

use std::cmp::Reverse;

use foldhash::HashMap;

use super::cap::Bound;
use crate::model::{Eviction, Key};

/// How often and how lately each key was used.
#[derive(Default)]
pub struct Ranking {
    uses: HashMap<Key, Uses>,
    clock: u64,
}

/// One key's place in the ranking.
#[derive(Clone, Copy)]
struct Uses {
    count: u64,
    last: u64,
}

impl Ranking {
    /// Returns whether the key is known.
    pub fn note_use(&mut self, key: &Key) -> bool {
        self.clock += 1;
        self.uses
            .get_mut(key)
            .map(|uses| *uses = Uses { count: uses.count + 1, last: self.clock })
            .is_some()
    }

    /// Returns the keys that must go to make room.
    pub fn admit(&mut self, key: &Key, bound: Bound) -> Vec<Key> {
        if self.note_use(key) {
            return Vec::new();
        }
        let evicted =
            if self.uses.len() >= bound.limit.get() { self.shrink(bound) } else { Vec::new() };
        self.uses.insert(key.clone(), Uses { count: 1, last: self.clock });
        evicted
    }

    pub fn remove(&mut self, key: &Key) {
        self.uses.remove(key);
    }

    fn shrink(&mut self, Bound { limit, eviction, keep_quota, .. }: Bound) -> Vec<Key> {
        // The quota is below 100, so some go.
        let kept = if eviction == Eviction::Forget {
            0
        } else {
            limit.get() * usize::from(keep_quota) / 100
        };
        let mut ranked: Vec<_> = self.uses.drain().collect();
        ranked.select_nth_unstable_by_key(kept, |(_, uses)| {
            Reverse((if eviction == Eviction::Lfu { uses.count } else { 0 }, uses.last))
        });
        let evicted = ranked.drain(kept..).map(|(key, _)| key).collect();
        // Halved, so that what was popular long ago does not stay for ever.
        self.uses.extend(
            ranked.into_iter().map(|(key, uses)| (key, Uses { count: uses.count / 2, ..uses })),
        );
        evicted
    }
}
