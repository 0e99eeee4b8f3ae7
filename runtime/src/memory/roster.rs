//! What makes a list whole: the keys of a partition, as a full load found them and changes since left them.

use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashSet;

use super::{Held, Shelf, Stamp};
use crate::model::Key;

/// A roster is weighed once. Past twice its size and this many more, it is given up.
const ROOM_TO_GROW: usize = 1024;

/// Every row of the partition is a member. A member need not have a row, nor an entry in memory.
pub struct Roster {
    pub members: HashSet<Key>,
    /// The members that are known to have no current entry.
    pub holes: HashSet<Key>,
    /// Entries that were lost after this may be missing from `holes`.
    audited: Stamp,
    max_members: usize,
}

impl Roster {
    pub(super) fn new(members: HashSet<Key>, holes: HashSet<Key>, audited: Stamp) -> Self {
        Self { max_members: members.len() * 2 + ROOM_TO_GROW, members, holes, audited }
    }

    /// The key may have a row, whose value is not known.
    pub(super) fn doubt(&mut self, key: &Key) {
        self.members.insert(key.clone());
        self.holes.insert(key.clone());
    }

    /// The key has a row, and its entry.
    pub(super) fn settle(&mut self, key: &Key) {
        self.members.insert(key.clone());
        self.holes.remove(key);
    }

    /// The key has no row.
    pub(super) fn strike(&mut self, key: &Key) {
        self.members.remove(key);
        self.holes.remove(key);
    }
}

impl Shelf {
    /// Updates the roster of this key's partition, if it has one. The caller holds `Ledger::books`.
    pub(super) fn with_roster<T>(
        &self,
        key: &Key,
        update: impl FnOnce(&mut Roster) -> T,
    ) -> Option<T> {
        if self.ledger.rosters.load(Relaxed) == 0 || key.is_auxiliary() {
            return None;
        }
        let list = key.list_key(&self.ledger.spec);
        let mark = self.peek(&list)?;
        let mut roster = mark.roster()?.lock();
        let result = update(&mut roster);
        if roster.members.len() > roster.max_members {
            self.remove(&list);
        }
        Some(result)
    }

    /// Whether every row of the list is known to be in memory.
    pub fn has_no_holes(&self, mark: &Held) -> bool {
        mark.roster().map(|roster| roster.lock()).is_some_and(|roster| {
            roster.holes.is_empty() && self.ledger.last_loss() < roster.audited
        })
    }

    /// Brings the list's holes up to date, and returns them. After a loss, this visits every member.
    pub fn audit(&self, mark: &Held, is_current: impl Fn(&Held) -> bool) -> Vec<Key> {
        let Some(roster) = mark.roster() else { return Vec::new() };
        let began = self.stamp();
        let suspects: Vec<_> = {
            let roster = roster.lock();
            if self.ledger.last_loss() < roster.audited { &roster.holes } else { &roster.members }
                .iter()
                .cloned()
                .collect()
        };
        for key in suspects {
            let _changes = self.ledger.books.lock();
            match (self.peek(&key).filter(|held| is_current(held)), &mut *roster.lock()) {
                (Some(_), roster) => _ = roster.holes.remove(&key),
                (None, roster) if roster.members.contains(&key) => roster.doubt(&key),
                (None, _) => {}
            }
        }
        let mut roster = roster.lock();
        roster.audited = began;
        roster.holes.iter().cloned().collect()
    }

    /// When a list may last have got a hole.
    pub fn last_disturbance(&self) -> Stamp {
        self.ledger.last_change().max(self.ledger.last_loss())
    }

    /// Entries may lack what an audit requires of them.
    pub fn note_loss(&self) {
        self.ledger.note_loss();
    }
}
