//! The parts that most entries lack, which lie on the heap beside their records.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;

use super::{CacheState, ListMembers, Stamp};
use crate::model::{Aliases, EntryId, Notes, Region, Value};

/// Its slot in the shard's list of extras.
const SLOT_OVERHEAD: usize = 24;
const ALIAS_OVERHEAD: usize = 192;

/// An entry's tags, aliases, notes and list members, and a value that is not in its record.
pub(super) struct Extras {
    pub state: Arc<CacheState>,
    pub placement: Placement,
    pub tags: Box<[Region]>,
    pub aliases: Aliases,
    pub notes: Option<Arc<Notes>>,
    /// On this node, if its cache counts them.
    pub hits: AtomicU64,
    pub list_members: Option<Box<Mutex<ListMembers>>>,
    /// Its entry's, which the index lists the aliases under.
    pub id: EntryId,
    /// When its entry's source was asked for it.
    pub as_of: Stamp,
}

/// Where an entry's value is.
pub(super) enum Placement {
    Inline,
    Apart(Value),
    /// The entry remembers that the origin has no value.
    Absent,
}

impl Extras {
    /// `key_size` is its entry's, as the index keeps a copy of the key for each alias.
    pub fn weigh(&self, key_size: usize) -> usize {
        let apart = match &self.placement {
            Placement::Apart(value) => allocated(value.bytes.len()),
            Placement::Inline | Placement::Absent => 0,
        };
        let tags = self.tags.iter().map(|tag| allocated(tag.as_str().len()) + size_of::<Region>());
        let aliases = self.aliases.keys.iter();
        let aliases = aliases.map(|alias| alias.as_str().len() + key_size + ALIAS_OVERHEAD);
        let members = self.list_members.iter().map(|list| list.lock().first_size);
        allocated(size_of::<(usize, usize, Self)>())
            + SLOT_OVERHEAD
            + apart
            + self.notes.as_deref().map_or(0, weigh_notes)
            + tags.chain(aliases).chain(members).sum::<usize>()
    }
}

impl Drop for Extras {
    fn drop(&mut self) {
        self.state.index.remove(&self.aliases, self.id);
    }
}

fn weigh_notes(notes: &Notes) -> usize {
    let headers = notes.headers.0.iter().map(|(name, value)| {
        allocated(name.len()) + allocated(value.len()) + size_of::<(String, String)>()
    });
    allocated(size_of::<(usize, usize, Notes)>()) + headers.sum::<usize>()
}

/// Allocators round a size up to one of about four steps in each doubling.
fn allocated(size: usize) -> usize {
    size.next_multiple_of((size.next_power_of_two() / 8).clamp(16, 64 << 10))
}
