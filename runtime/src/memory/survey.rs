//! The fence for a load that does not know its keys beforehand: a list, or a search by an index.

use foldhash::HashSet;

use super::shelf::Bearing;
use super::{Roster, Shelf, Ticket};
use crate::model::{Entry, Key, NotStored, Stored, Tags};

/// While one is open, the shelf notes every key that changes.
pub struct Survey {
    /// For the list's or the alias's own key.
    ticket: Ticket,
}

impl Shelf {
    pub fn survey(&self, key: &Key) -> Survey {
        let mut books = self.ledger.books.lock();
        let ticket = Ticket::issue_in(&mut books, self.clone(), key.clone());
        books.surveys.push(ticket.stamp);
        Survey { ticket }
    }
}

impl Survey {
    /// Stores a row that was found, unless its key has changed since the survey began.
    pub fn store(&self, key: &Key, entry: Option<Entry>, tags: &Tags) -> Stored {
        let (shelf, stamp) = (&self.ticket.shelf, self.ticket.stamp);
        let mut books = shelf.ledger.books.lock();
        if books.recent.get(key).is_some_and(|&changed| changed > stamp)
            || shelf.ledger.is_cut_off_since(stamp, key, tags)
        {
            return Err(NotStored::Superseded);
        }
        books.void_before(key, stamp);
        match entry {
            Some(entry) => {
                let bearing =
                    if self.ticket.key.is_list() { Bearing::BeingListed } else { Bearing::Current };
                shelf.keep(key, &shelf.wrap(key, entry, None, stamp), bearing)
            }
            None => shelf.put(key, None, stamp),
        }
    }

    /// Marks the partition as whole. `holes` are the members that [`store`](Self::store) did not keep.
    pub fn complete(
        self,
        mark: Entry,
        mut members: HashSet<Key>,
        mut holes: HashSet<Key>,
    ) -> Stored {
        let Ticket { shelf, key: list, stamp, .. } = &self.ticket;
        let books = shelf.ledger.books.lock();
        if !self.ticket.is_valid_in(&books, &Tags::NONE) {
            return Err(NotStored::Superseded);
        }
        let changed =
            books.recent.iter().filter(|&(key, changed)| changed > stamp && !key.is_auxiliary());
        for (key, _) in changed.filter(|(key, _)| key.list_key(&shelf.ledger.spec) == *list) {
            members.insert(key.clone());
            holes.insert(key.clone());
        }
        let roster = Roster::new(members, holes, *stamp);
        shelf.keep(list, &shelf.wrap(list, mark, Some(roster), *stamp), Bearing::Current)
    }

    /// Remembers that no row has the alias.
    pub fn conclude(self, absence: Entry) -> Stored {
        self.ticket.fill(Some(absence), &Tags::NONE)
    }
}

impl Drop for Survey {
    fn drop(&mut self) {
        let mut books = self.ticket.shelf.ledger.books.lock();
        books.surveys.retain(|&stamp| stamp != self.ticket.stamp);
        match books.surveys.first().copied() {
            Some(oldest) if oldest > self.ticket.stamp => {
                books.recent.retain(|_, changed| *changed > oldest)
            }
            Some(_) => {}
            None => books.recent = Default::default(),
        }
    }
}
