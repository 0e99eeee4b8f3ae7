//! What makes a list whole: the keys of a partition, as a full load found them and changes since left them.

use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashSet;

use super::{Charge, EntryView, MemoryCache, MemoryEntry, Stamp};
use crate::model::Key;

/// A key in a set that is half full.
const MEMBER_OVERHEAD: usize = 56;
/// Past twice its first number of members and this many more, a member set is given up.
const ROOM_TO_GROW: usize = 1024;

/// The keys of a whole list. Every row of the partition is a member. A member need not have a row,
/// nor an entry in memory.
pub struct ListMembers {
    pub members: HashSet<Key>,
    /// The members that are known to have no current entry.
    pub holes: HashSet<Key>,
    /// Entries that were lost after this may be missing from `holes`.
    audited: Stamp,
    max_members: usize,
    /// In bytes. Its entry weighs this much.
    pub(super) first_size: usize,
    /// What it has grown by since.
    growth: Charge,
}

impl ListMembers {
    pub(super) fn new(
        members: HashSet<Key>,
        holes: HashSet<Key>,
        audited: Stamp,
        growth: Charge,
    ) -> Self {
        let first_size = members.iter().map(size_of_member).sum();
        Self {
            max_members: members.len() * 2 + ROOM_TO_GROW,
            members,
            holes,
            audited,
            first_size,
            growth,
        }
    }

    fn add(&mut self, key: &Key) {
        if self.members.insert(key.clone()) {
            self.growth.set(self.growth.bytes() + size_of_member(key));
        }
    }

    /// The key may have a row, whose value is not known.
    pub(super) fn doubt(&mut self, key: &Key) {
        self.add(key);
        self.holes.insert(key.clone());
    }

    /// The key has a row, and its entry.
    pub(super) fn settle(&mut self, key: &Key) {
        self.add(key);
        self.holes.remove(key);
    }

    /// The key has no row.
    pub(super) fn strike(&mut self, key: &Key) {
        if self.members.remove(key) {
            self.growth.set(self.growth.bytes().saturating_sub(size_of_member(key)));
        }
        self.holes.remove(key);
    }
}

fn size_of_member(key: &Key) -> usize {
    key.heap_size() + MEMBER_OVERHEAD
}

impl MemoryCache {
    /// Updates the member set of this key's partition, if it has one. The caller holds `CacheState::books`.
    pub(super) fn with_list_members<T>(
        &self,
        key: &Key,
        update: impl FnOnce(&mut ListMembers) -> T,
    ) -> Option<T> {
        if self.state.lists.load(Relaxed) == 0 || key.is_auxiliary() {
            return None;
        }
        let list = key.list_key(&self.state.spec);
        let extras = self.inspect(&list, |mark| mark.extras().cloned())??;
        let mut list_members = extras.list_members.as_ref()?.lock();
        let result = update(&mut list_members);
        if list_members.members.len() > list_members.max_members {
            self.remove(&list);
        }
        Some(result)
    }

    /// Whether every row of the list is known to be in memory.
    pub fn has_no_holes(&self, mark: &MemoryEntry) -> bool {
        mark.list_members().map(|list_members| list_members.lock()).is_some_and(|list_members| {
            list_members.holes.is_empty() && self.state.last_loss() < list_members.audited
        })
    }

    /// Brings the list's holes up to date, and returns them. After a loss, this visits every member.
    pub fn audit(&self, mark: &MemoryEntry, is_current: impl Fn(&EntryView) -> bool) -> Vec<Key> {
        let Some(list_members) = mark.list_members() else { return Vec::new() };
        let began = self.stamp();
        let suspects: Vec<_> = {
            let list_members = list_members.lock();
            if self.state.last_loss() < list_members.audited {
                &list_members.holes
            } else {
                &list_members.members
            }
            .iter()
            .cloned()
            .collect()
        };
        for key in suspects {
            let _changes = self.state.books.lock();
            match (
                self.inspect(&key, &is_current).filter(|&is_current| is_current),
                &mut *list_members.lock(),
            ) {
                (Some(_), list_members) => _ = list_members.holes.remove(&key),
                (None, list_members) if list_members.members.contains(&key) => {
                    list_members.doubt(&key)
                }
                (None, _) => {}
            }
        }
        let mut list_members = list_members.lock();
        list_members.audited = began;
        list_members.holes.iter().cloned().collect()
    }

    /// When a list may last have got a hole.
    pub fn last_disturbance(&self) -> Stamp {
        self.state.last_change().max(self.state.last_loss())
    }

    /// Entries may lack what an audit requires of them.
    pub fn note_loss(&self) {
        self.state.note_loss();
    }
}
