//! Finding an entry in the tiers.

use std::ops::Deref;
use std::sync::Arc;

use super::{Cache, Event};
use crate::memory::Held;
use crate::model::{Answer, Directives, Entry, Key, Lifetime, Source, Tier, Timestamp};

/// An entry that no hard invalidation covers. It may be expired or soft-invalidated.
pub enum Found {
    Memory(Arc<Held>),
}

impl Found {
    pub fn tier(&self) -> Tier {
        match self {
            Self::Memory(_) => Tier::Memory,
        }
    }
}

impl Deref for Found {
    type Target = Entry;

    fn deref(&self) -> &Entry {
        match self {
            Self::Memory(held) => held,
        }
    }
}

impl Cache {
    /// The answer to a read, if memory can give it with nothing more to decide.
    pub fn hit(&self, key: &Key, directives: Directives) -> Option<Answer> {
        if directives.no_cache {
            return None;
        }
        let found = self.in_memory(key)?;
        let now = self.node.clock.now();
        (self.is_live(&found, now) && !self.is_refresh_check_due(&found, now))
            .then(|| self.serve(&found, now))
    }

    pub(super) async fn look_up(&self, key: &Key) -> Option<Found> {
        self.in_memory(key)
    }

    pub(super) fn in_memory(&self, key: &Key) -> Option<Found> {
        self.settings.enabled.then(|| self.state.shelf.get(key)).flatten().map(Found::Memory)
    }

    /// Answers with a live entry, which counts as an access.
    pub(super) fn serve(&self, found: &Found, now: Timestamp) -> Answer {
        if let Lifetime::For(idle) = self.settings.expire_after_access {
            found.set_deadline(now + idle);
        }
        self.note(Event::MemoryHit);
        found.answer(Source::Hit(found.tier()), now)
    }
}
