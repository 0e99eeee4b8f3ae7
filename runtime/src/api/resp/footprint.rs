//! What a change touches, which decides whether it may overlap the others of its pipeline.

use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::fast::FixedState;
use smallvec::SmallVec;

use crate::engine::{Cache, Overlap};
use crate::model::Key;

/// The keys of one cache that a command changes.
pub struct Footprint {
    cache: usize,
    overlap: Overlap,
    /// By hash. A collision only has a command wait.
    keys: SmallVec<[u64; 1]>,
}

impl Footprint {
    /// None unless the keys are all of one cache, whose changes may overlap.
    pub fn of<'a>(keys: impl IntoIterator<Item = (&'a Arc<Cache>, &'a Key)>) -> Option<Self> {
        let mut keys = keys.into_iter().peekable();
        let &(cache, _) = keys.peek()?;
        let hash = |(own, key)| {
            Arc::ptr_eq(own, cache).then(|| FixedState::default().hash_one::<&Key>(key))
        };
        Some(Self {
            cache: Arc::as_ptr(&cache.tiers).addr(),
            overlap: cache.writer.overlap()?,
            keys: keys.map(hash).collect::<Option<_>>()?,
        })
    }

    /// Whether the order of the two could matter.
    pub fn meets(&self, other: &Self) -> bool {
        if self.cache == other.cache {
            self.keys.iter().any(|key| other.keys.contains(key))
        } else {
            self.overlap == Overlap::WithinCache || other.overlap == Overlap::WithinCache
        }
    }
}
