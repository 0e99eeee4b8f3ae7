//! An entry of the memory tier: a view of it in the store, or a copy that outlives the store's lock.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use slab::Slab;

use super::extras::{Extras, Placement};
use super::record::{self, MAX_INLINE, Record};
use super::{CacheState, ListMembers, Stamp};
use crate::model::{Aliases, Cost, Entry, Key, Life, Notes, Region, Value, ValueRef};

/// An entry as it was when it was read. It does not follow later changes.
#[derive(Clone)]
pub struct MemoryEntry {
    pub(super) life: Life,
    /// No hard cut-off up to this stamp covers it, and any soft one is marked on it.
    pub(super) checked: Stamp,
    value: Option<Value>,
    pub(super) extras: Option<Arc<Extras>>,
}

impl MemoryEntry {
    pub(super) fn new(
        key: &Key,
        Entry { life, value, tags, aliases, notes }: Entry,
        list_members: Option<ListMembers>,
        state: &Arc<CacheState>,
        as_of: Stamp,
    ) -> Self {
        let placement = match &value {
            Some(value) if key.as_str().len() + value.bytes.len() <= MAX_INLINE => {
                Placement::Inline
            }
            Some(value) => Placement::Apart(value.clone()),
            None => Placement::Absent,
        };
        let is_plain = matches!(placement, Placement::Inline)
            && tags.is_empty()
            && aliases.version == 0
            && notes.is_none()
            && !state.spec.hooks.counts_hits
            && list_members.is_none();
        let extras = (!is_plain).then(|| {
            state.index.add(key, &aliases, life.id);
            let (state, id) = (state.clone(), life.id);
            let list_members = list_members.map(|members| Box::new(Mutex::new(members)));
            Arc::new(Extras {
                state,
                placement,
                tags,
                aliases,
                notes,
                hits: 0.into(),
                list_members,
                id,
                as_of,
            })
        });
        Self { life, checked: as_of, value, extras }
    }

    /// None remembers that the origin has no value.
    pub fn bytes(&self) -> Option<&[u8]> {
        self.value.as_ref().map(|value| &value.bytes[..])
    }

    pub fn value(&self) -> Option<Value> {
        self.value.clone()
    }

    pub fn into_value(self) -> Option<Value> {
        self.value
    }

    pub fn has_value(&self) -> bool {
        self.value.is_some()
    }

    pub fn size(&self) -> usize {
        self.bytes().map_or(0, <[u8]>::len)
    }

    pub fn tags(&self) -> &[Region] {
        self.extras.as_ref().map_or(&[], |extras| &extras.tags)
    }

    pub fn notes(&self) -> Option<&Notes> {
        self.extras.as_ref()?.notes.as_deref()
    }

    /// On this node, up to now. Zero unless its cache counts them.
    pub fn hits(&self) -> u64 {
        self.extras.as_ref().map_or(0, |extras| extras.hits.load(Relaxed))
    }

    pub(super) fn cost(&self) -> Cost {
        self.notes().map_or_else(Cost::default, |notes| notes.cost)
    }

    pub fn has_alias(&self, alias: &Key) -> bool {
        self.extras.as_ref().is_some_and(|extras| extras.aliases.keys.contains(alias))
    }

    /// For the entry that marks a partition as whole.
    pub fn list_members(&self) -> Option<&Mutex<ListMembers>> {
        self.extras.as_ref()?.list_members.as_deref()
    }

    pub fn to_entry(&self) -> Entry {
        let aliases =
            self.extras.as_ref().map_or_else(Aliases::default, |extras| extras.aliases.clone());
        Entry {
            life: self.life,
            value: self.value(),
            tags: self.tags().into(),
            aliases,
            notes: self.extras.as_ref().and_then(|extras| extras.notes.clone()),
        }
    }

    /// When its source was asked for it. Known for an absence, and otherwise perhaps zero.
    pub(super) fn as_of(&self) -> Stamp {
        self.extras.as_ref().map_or(0, |extras| extras.as_of)
    }

    pub(super) fn is_inline(&self) -> bool {
        self.extras.as_ref().is_none_or(|extras| matches!(extras.placement, Placement::Inline))
    }

    /// What of its value goes into its record.
    pub(super) fn inline_value(&self) -> ValueRef<'_> {
        self.value.as_ref().filter(|_| self.is_inline()).map(Value::borrowed).unwrap_or_default()
    }
}

impl Deref for MemoryEntry {
    type Target = Life;

    fn deref(&self) -> &Life {
        &self.life
    }
}

/// An entry in the store, whose shard is locked meanwhile. Whoever has one must be quick, and take no other.
pub struct EntryView<'a> {
    pub(super) payload: &'a mut [u8],
    /// The shard's.
    pub(super) all_extras: &'a Slab<Arc<Extras>>,
}

impl EntryView<'_> {
    pub fn key(&self) -> Key {
        Key::from_encoded(&String::from_utf8_lossy(self.record().name().key))
    }

    #[inline]
    pub fn life(&self) -> Life {
        self.record().life()
    }

    /// None remembers that the origin has no value.
    #[inline]
    pub fn value(&self) -> Option<ValueRef<'_>> {
        match self.placement() {
            None | Some(Placement::Inline) => Some(self.record().inline_value()),
            Some(Placement::Apart(value)) => Some(value.borrowed()),
            Some(Placement::Absent) => None,
        }
    }

    /// Whether its value is so large that readers share it, and should not copy it under the lock.
    #[inline]
    pub fn is_shared(&self) -> bool {
        matches!(self.placement(), Some(Placement::Apart(_)))
    }

    pub fn to_value(&self) -> Option<Value> {
        match self.placement() {
            Some(Placement::Apart(value)) => Some(value.clone()),
            _ => self.value().map(ValueRef::to_owned),
        }
    }

    pub fn tags(&self) -> &[Region] {
        self.extras().map_or(&[], |extras| &extras.tags)
    }

    pub fn notes(&self) -> Option<&Notes> {
        self.extras()?.notes.as_deref()
    }

    pub fn count_hit(&self) {
        self.extras().inspect(|extras| _ = extras.hits.fetch_add(1, Relaxed));
    }

    /// Of the policy that extracted its aliases, or zero.
    pub fn index_version(&self) -> u32 {
        self.extras().map_or(0, |extras| extras.aliases.version)
    }

    pub fn to_owned(&self) -> MemoryEntry {
        MemoryEntry {
            life: self.life(),
            checked: self.record().checked(),
            value: self.to_value(),
            extras: self.extras().cloned(),
        }
    }

    pub(super) fn extras(&self) -> Option<&Arc<Extras>> {
        self.all_extras.get(self.record().extras()?.index as usize)
    }

    /// None if the value is in the record.
    #[inline]
    fn placement(&self) -> Option<&Placement> {
        self.record().extras().filter(|extras| extras.is_inline == 0)?;
        Some(&self.extras()?.placement)
    }

    pub(super) fn soft_invalidate(&mut self) {
        record::soft_invalidate(self.payload);
    }

    #[inline]
    pub(super) fn record(&self) -> Record<'_> {
        Record(self.payload)
    }
}
