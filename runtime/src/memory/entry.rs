//! An entry in memory. A small one is a single allocation: its times, its key, then its value.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;
use prefetch_index::prefetch_index;
use triomphe::ThinArc;

use super::{CacheState, ListMembers, Stamp};
use crate::model::{Aliases, Entry, EntryId, Key, Life, Region, Value};

/// A value up to this size is copied to its readers. A larger one is shared with them.
const MAX_INLINE: usize = 2048;
const CACHE_LINE: usize = 64;

/// An entry's place in the store's tables, and its share of what they remember of evicted keys.
const STORE_OVERHEAD: usize = 64;
const TAG_OVERHEAD: usize = 32;
const ALIAS_OVERHEAD: usize = 160;
const MEMBER_OVERHEAD: usize = 40;

/// A shared reference to an entry in memory.
#[derive(Clone)]
pub struct MemoryEntry(ThinArc<Header, u8>);

/// What lies before the key and the value.
struct Header {
    life: Life,
    /// No hard cut-off up to this stamp covers it, and any soft one is marked on it.
    checked: AtomicU64,
    extras: Arc<Extras>,
}

/// What most entries lack. Those of one cache share an empty one.
pub(super) struct Extras {
    state: Arc<CacheState>,
    placement: Placement,
    tags: Box<[Region]>,
    aliases: Aliases,
    list_members: Option<Box<Mutex<ListMembers>>>,
    /// Its entry's, which the index lists the aliases under.
    id: EntryId,
    /// When its entry's source was asked for it.
    as_of: Stamp,
    weight: usize,
}

/// Where an entry's value is.
enum Placement {
    Inline,
    Apart(Value),
    /// The entry remembers that the origin has no value.
    Absent,
}

impl Extras {
    pub(super) fn none(state: Arc<CacheState>) -> Self {
        Self {
            state,
            placement: Placement::Inline,
            tags: Box::default(),
            aliases: Aliases::default(),
            list_members: None,
            id: EntryId(0),
            as_of: 0,
            weight: 0,
        }
    }

    fn weigh(&self) -> usize {
        let apart = match &self.placement {
            Placement::Apart(value) => allocated(value.bytes.len()),
            Placement::Inline | Placement::Absent => 0,
        };
        let tags = self.tags.iter().map(|tag| tag.as_str().len() + TAG_OVERHEAD);
        let aliases = self.aliases.keys.iter().map(|alias| alias.as_str().len() + ALIAS_OVERHEAD);
        let members = self
            .list_members
            .iter()
            .map(|list_members| list_members.lock().members.len() * MEMBER_OVERHEAD);
        allocated(size_of::<(usize, usize, Self)>())
            + apart
            + tags.chain(aliases).chain(members).sum::<usize>()
    }
}

impl Drop for Extras {
    fn drop(&mut self) {
        self.state.index.remove(&self.aliases, self.id);
    }
}

impl MemoryEntry {
    /// `plain` is the cache's empty extras.
    pub(super) fn new(
        key: &Key,
        Entry { life, value, tags, aliases }: Entry,
        list_members: Option<ListMembers>,
        plain: &Arc<Extras>,
        as_of: Stamp,
    ) -> Self {
        let inline =
            value.as_ref().map(|value| &value.bytes[..]).filter(|bytes| bytes.len() <= MAX_INLINE);
        let tail = pack(inline.unwrap_or_default(), key.as_str());
        let extras = if inline.is_some()
            && tags.is_empty()
            && aliases.version == 0
            && list_members.is_none()
        {
            plain.clone()
        } else {
            let placement = match (inline.is_some(), value) {
                (true, _) => Placement::Inline,
                (false, value) => value.map_or(Placement::Absent, Placement::Apart),
            };
            let (state, list_members) = (
                plain.state.clone(),
                list_members.map(|list_members| Box::new(Mutex::new(list_members))),
            );
            state.index.add(key, &aliases, life.id);
            let mut extras = Extras {
                state,
                placement,
                tags,
                aliases,
                list_members,
                id: life.id,
                as_of,
                weight: 0,
            };
            extras.weight = extras.weigh();
            Arc::new(extras)
        };
        Self(ThinArc::from_header_and_slice(Header { life, checked: as_of.into(), extras }, &tail))
    }

    pub fn key(&self) -> Key {
        Key::from_encoded(&String::from_utf8_lossy(self.key_bytes()))
    }

    /// Has the processor fetch the whole entry at once. A hit spends most of its time waiting for that.
    pub(super) fn prefetch(&self) {
        let tail = &self.0.slice;
        (0..tail.len()).step_by(CACHE_LINE).for_each(|offset| prefetch_index(tail, offset));
    }

    pub(super) fn key_bytes(&self) -> &[u8] {
        unpack(&self.0.slice).0
    }

    /// None remembers that the origin has no value.
    pub fn bytes(&self) -> Option<&[u8]> {
        match &self.extras().placement {
            Placement::Inline => Some(unpack(&self.0.slice).1),
            Placement::Apart(value) => Some(&value.bytes),
            Placement::Absent => None,
        }
    }

    pub fn value(&self) -> Option<Value> {
        match &self.extras().placement {
            Placement::Apart(value) => Some(value.clone()),
            Placement::Inline | Placement::Absent => self.bytes().map(Value::new),
        }
    }

    pub fn has_value(&self) -> bool {
        !matches!(self.extras().placement, Placement::Absent)
    }

    pub fn size(&self) -> usize {
        self.bytes().map_or(0, <[u8]>::len)
    }

    pub fn tags(&self) -> &[Region] {
        &self.extras().tags
    }

    pub fn aliases(&self) -> &Aliases {
        &self.extras().aliases
    }

    /// For the entry that marks a partition as whole.
    pub fn list_members(&self) -> Option<&Mutex<ListMembers>> {
        self.extras().list_members.as_deref()
    }

    pub fn to_entry(&self) -> Entry {
        Entry {
            life: Life::clone(self),
            value: self.value(),
            tags: self.tags().into(),
            aliases: self.aliases().clone(),
        }
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        self.0.as_ptr() == other.0.as_ptr()
    }

    pub(super) fn state(&self) -> &CacheState {
        &self.extras().state
    }

    pub(super) fn checked(&self) -> &AtomicU64 {
        &self.0.header.header.checked
    }

    /// When its source was asked for it. Known for an absence, and otherwise perhaps zero.
    pub(super) fn as_of(&self) -> Stamp {
        self.extras().as_of
    }

    pub(super) fn weight(&self) -> u64 {
        let own = allocated(size_of::<(usize, usize, Header)>() + self.0.slice.len());
        (own + STORE_OVERHEAD + self.extras().weight) as u64
    }

    fn extras(&self) -> &Extras {
        &self.0.header.header.extras
    }
}

impl Deref for MemoryEntry {
    type Target = Life;

    fn deref(&self) -> &Life {
        &self.0.header.header.life
    }
}

/// The value's length in two bytes, the key and the value. So a look-up reads only the start of an entry.
fn pack(value: &[u8], key: &str) -> Vec<u8> {
    [&(value.len() as u16).to_le_bytes(), key.as_bytes(), value].concat()
}

/// The key and the value.
fn unpack(tail: &[u8]) -> (&[u8], &[u8]) {
    let (length, both) = tail.split_first_chunk().unwrap_or((&[0; 2], &[]));
    both.split_at(both.len() - usize::from(u16::from_le_bytes(*length)))
}

/// Allocators round a size up to one of about four steps in each doubling.
fn allocated(size: usize) -> usize {
    size.next_multiple_of((size.next_power_of_two() / 8).clamp(16, 64 << 10))
}
