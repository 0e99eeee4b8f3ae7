//! An entry in memory.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::{Ledger, Roster, Stamp};
use crate::model::{Entry, Key};

/// What an entry costs besides its key and value: its records, the store's, and rounding.
const ENTRY_OVERHEAD: usize = 360;
const TAG_OVERHEAD: usize = 32;
const ALIAS_OVERHEAD: usize = 128;
/// A roster shares the text of its keys with their entries.
const MEMBER_OVERHEAD: usize = 24;

pub struct Held {
    entry: Entry,
    /// For the entry that marks a partition as whole.
    pub roster: Option<Box<Mutex<Roster>>>,
    pub(super) ledger: Arc<Ledger>,
    /// When its source was asked for it.
    pub(super) as_of: Stamp,
    /// No hard cut-off up to this stamp covers it, and any soft one is marked on it.
    pub(super) checked: AtomicU64,
    pub(super) weight: u64,
    is_counted: bool,
}

impl Held {
    pub(super) fn new(
        key: &Key,
        entry: Entry,
        roster: Option<Roster>,
        ledger: Arc<Ledger>,
        as_of: Stamp,
    ) -> Self {
        let tags: usize = entry.tags.iter().map(|tag| tag.as_str().len() + TAG_OVERHEAD).sum();
        let aliases: usize =
            entry.aliases.keys.iter().map(|alias| alias.as_str().len() + ALIAS_OVERHEAD).sum();
        let members = roster.as_ref().map_or(0, |roster| roster.members.len() * MEMBER_OVERHEAD);
        let weight =
            (ENTRY_OVERHEAD + key.as_str().len() + entry.size() + tags + aliases + members) as u64;
        let is_counted = !key.is_auxiliary();
        ledger.entries.fetch_add(is_counted.into(), Relaxed);
        ledger.rosters.fetch_add(roster.is_some().into(), Relaxed);
        ledger.bytes.fetch_add(weight, Relaxed);
        ledger.index.add(key, &entry);
        let roster = roster.map(|roster| Box::new(Mutex::new(roster)));
        Self { entry, roster, ledger, as_of, checked: as_of.into(), weight, is_counted }
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.ledger.entries.fetch_sub(self.is_counted.into(), Relaxed);
        self.ledger.rosters.fetch_sub(self.roster.is_some().into(), Relaxed);
        self.ledger.bytes.fetch_sub(self.weight, Relaxed);
        self.ledger.index.remove(&self.entry);
    }
}

impl Deref for Held {
    type Target = Entry;

    fn deref(&self) -> &Entry {
        &self.entry
    }
}
