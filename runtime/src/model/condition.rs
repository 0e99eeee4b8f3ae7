//! What a conditional write asks of the entry that it replaces.

use super::{EntryId, Life, Timestamp, Value};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Condition {
    /// No live value is cached.
    Absent,
    Present,
    /// This very entry is cached, and live.
    Is(EntryId),
    /// The value that is cached, live or not, is this one, or else there is still none.
    Unchanged(Option<EntryId>),
}

/// A condition, with the times that tell a live entry from an expired one.
#[derive(Clone, Copy, Debug)]
pub struct Test {
    pub condition: Condition,
    pub now: Timestamp,
    /// An entry that was written by then has expired, whatever its deadline.
    pub too_old: Timestamp,
}

impl Test {
    /// The very entry is replaced only to change its lifetime, which outdates no load.
    pub fn keeps_the_value(&self) -> bool {
        matches!(self.condition, Condition::Is(_))
    }

    /// `cached` is the entry, if it has a value. `writing.lua` judges alike.
    pub fn is_met_by(&self, cached: Option<&Life>) -> bool {
        let live = cached.filter(|life| {
            self.now < life.deadline()
                && self.too_old < life.written()
                && !life.is_soft_invalidated()
        });
        match self.condition {
            Condition::Unchanged(id) => cached.map(|life| life.id) == id,
            Condition::Absent => live.is_none(),
            Condition::Present => live.is_some(),
            Condition::Is(id) => live.is_some_and(|life| life.id == id),
        }
    }
}

/// What HTTP's `If-Match` and `If-None-Match` ask of the present value.
#[derive(Clone, Debug)]
pub struct Precondition {
    pub one_of: Option<EntityTags>,
    pub none_of: Option<EntityTags>,
}

/// Some values.
#[derive(Clone, Debug)]
pub enum EntityTags {
    Any,
    Digests(Vec<u64>),
}

impl Precondition {
    pub fn holds_for(&self, value: Option<&Value>) -> bool {
        let has = |tags: &EntityTags| match tags {
            EntityTags::Any => value.is_some(),
            EntityTags::Digests(digests) => {
                value.is_some_and(|value| digests.contains(&value.digest()))
            }
        };
        self.one_of.as_ref().is_none_or(has) && !self.none_of.as_ref().is_some_and(has)
    }
}
