//! One lock's share of the store: a table of records, and their extras.

use std::sync::Arc;

use slab::Slab;

use super::entry::{EntryView, MemoryEntry};
use super::extras::Extras;
use super::record::{Draft, ExtrasRef, Name, Record};
use super::state::{CacheState, Share};
use super::table::{Incoming, Layout, Slot, Table, footprint};
use super::tenants::Tenants;
use crate::model::{Key, NotStored, Stored};

/// Pages that removed records have left are kept for new ones, up to this share of a shard.
const SLACK_SHARE: usize = 64;

/// The extras of removed entries. Some are large, so they are dropped once the shard is unlocked.
pub type Discarded = Vec<Arc<Extras>>;

/// An entry on its way into a shard.
pub struct Arrival<'a> {
    pub state: &'a CacheState,
    pub key: &'a Key,
    pub hash: u64,
    pub entry: &'a MemoryEntry,
    pub extras_weight: usize,
}

/// The entries whose hashes share some bits.
pub struct Shard {
    pub table: Table<Record<'static>>,
    extras: Slab<Arc<Extras>>,
    max_slack: usize,
}

impl Shard {
    pub fn new(size: usize) -> Self {
        Self { table: Table::default(), extras: Slab::new(), max_slack: size / SLACK_SHARE }
    }

    #[inline]
    pub fn find(&self, hash: u64, name: Name) -> Option<Slot> {
        self.table.find(hash, |payload| Record(payload).name() == name)
    }

    pub fn view(&mut self, slot: Slot) -> EntryView<'_> {
        EntryView { payload: self.table.payload_mut(slot), all_extras: &self.extras }
    }

    /// Counts as a use.
    #[inline]
    pub fn use_and_view(&mut self, slot: Slot) -> EntryView<'_> {
        EntryView { payload: self.table.note_use(slot), all_extras: &self.extras }
    }

    /// Stores an entry in place of `old`. One that is too large is dropped, along with `old`.
    #[inline]
    pub fn put(
        &mut self,
        old: Option<Slot>,
        Arrival { state, key, hash, entry, extras_weight }: Arrival,
        capacity: usize,
        tenants: &Tenants,
        discarded: &mut Discarded,
    ) -> Stored {
        let extras_ref = |index: usize| ExtrasRef {
            index: index as u32,
            weight: extras_weight as u64,
            is_inline: entry.is_inline().into(),
        };
        let mut draft = Draft {
            name: state.name(key),
            is_auxiliary: key.is_auxiliary(),
            life: &entry.life,
            checked: entry.checked,
            extras: entry.extras.as_ref().map(|_| extras_ref(0)),
            inline_value: entry.inline_value(),
        };
        let capacity = capacity.saturating_sub(self.max_slack);
        let new = draft.size().map(|size| Incoming {
            hash,
            size,
            weight: footprint(size) + extras_weight,
            cost: entry.cost(),
        });
        let Some(new) = new.filter(|new| new.weight <= capacity) else {
            old.inspect(|&slot| self.remove(slot, state, discarded));
            return Err(NotStored::TooLarge);
        };
        let Self { table, extras, .. } = self;
        let before = old.map(|slot| release(table.payload(slot), extras, discarded));
        let share = Share {
            entries: (!draft.is_auxiliary).into(),
            lists: entry.list_members().is_some().into(),
            bytes: new.weight as u64,
        };
        state.recount(before.unwrap_or_default(), share);
        draft.extras = entry.extras.clone().map(|own| extras_ref(extras.insert(own)));
        let on_evict = |payload: &[u8]| {
            tenants.with(Record(payload).name().cache, |owner| {
                owner.recount(release(payload, extras, discarded), Share::default());
                owner.cap.remove(|| Record::hash(payload));
                owner.note_loss();
            });
        };
        table.put(old, new, capacity, |payload| draft.write(payload), on_evict);
        table.trim(self.max_slack);
        Ok(())
    }

    /// Another entry may move to this slot.
    pub fn remove(&mut self, slot: Slot, owner: &CacheState, discarded: &mut Discarded) {
        let payload = self.table.payload(slot);
        owner.recount(release(payload, &mut self.extras, discarded), Share::default());
        owner.cap.remove(|| Record::hash(payload));
        self.table.remove(slot);
        self.table.trim(self.max_slack);
    }

    /// Frees the room of extras that are gone. Only that after the last can go.
    pub fn shrink_extras(&mut self) {
        if self.extras.len() < self.extras.capacity() / 4 {
            self.extras.shrink_to_fit();
        }
    }
}

/// Takes the extras of a record that is about to go.
#[inline]
fn release(payload: &[u8], extras: &mut Slab<Arc<Extras>>, discarded: &mut Discarded) -> Share {
    let own = Record(payload).extras().map(|own| extras.remove(own.index as usize));
    let is_list = own.as_ref().is_some_and(|own| own.list_members.is_some());
    if let Some(own) = own {
        discarded.push(own);
    }
    Share {
        entries: (!Record(payload).is_auxiliary()).into(),
        lists: is_list.into(),
        bytes: Record::weight(payload) as u64,
    }
}
