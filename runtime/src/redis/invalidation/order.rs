//! One invalidation, as it is sent or replayed, and those that a link owes.

use std::sync::Arc;

use foldhash::HashSet;
use redis::Cmd;

use crate::model::{Region, Selection, Strength};
use crate::redis::shards::Author;

/// Past this many, an order is widened to all of its subject.
const MAX_BACKLOG: usize = 16_384;

/// What to invalidate, and where.
#[derive(PartialEq, Eq, Hash)]
pub struct Order {
    /// A table or, for a tag, a scope.
    subject: Arc<str>,
    plan: Arc<str>,
    /// None stands for every tag.
    selection: Option<Selection>,
    strength: Strength,
    /// Whether the data has changed, so that other tables are outdated too.
    is_change: bool,
    /// The shard that the selection lies in, unless it lies in all.
    pub shard: Option<usize>,
}

impl Order {
    /// A change to some of a table's entries.
    pub fn on(
        table: &Arc<str>,
        plan: &Arc<str>,
        selection: Selection,
        strength: Strength,
        shard: Option<usize>,
    ) -> Self {
        Self {
            subject: table.clone(),
            plan: plan.clone(),
            selection: Some(selection),
            strength,
            is_change: true,
            shard,
        }
    }

    pub(super) fn everywhere(
        subject: &str,
        region: Region,
        strength: Strength,
        is_change: bool,
    ) -> Self {
        let selection = Some(Selection::Region(region));
        Self {
            subject: subject.into(),
            plan: "".into(),
            selection,
            strength,
            is_change,
            shard: None,
        }
    }

    /// One that covers this, and every other of its subject.
    fn widened(&self) -> Self {
        let is_tag = match &self.selection {
            Some(Selection::Region(region)) => region.is_tag(),
            selection => selection.is_none(),
        };
        let all = Self::everywhere(&self.subject, Region::all(), Strength::Hard, self.is_change);
        Self { selection: all.selection.clone().filter(|_| !is_tag), ..all }
    }

    /// As `invalidate.lua` reads it, in a script for these shards.
    pub(super) fn push(&self, call: &mut Cmd, author: Author, shards: &[usize]) {
        call.arg(&*self.subject).arg(&*self.plan);
        match &self.selection {
            Some(Selection::Entry(key)) => call.arg("entry").arg(key.as_str()),
            Some(Selection::Region(region)) => call.arg("region").arg(region.as_str()),
            None => call.arg("every-tag").arg(""),
        };
        call.arg(if self.strength == Strength::Hard { "hard" } else { "soft" })
            .arg(author == Author::ThisNode);
        match shards.iter().position(|&shard| Some(shard) == self.shard) {
            Some(place) => call.arg(place + 1),
            None => call.arg("all"),
        };
        call.arg(self.is_change);
    }
}

/// The invalidations that a link owes.
#[derive(Default)]
pub struct Backlog(HashSet<Arc<Order>>);

impl Backlog {
    pub fn add(&mut self, order: Arc<Order>) {
        let has_room = self.0.len() < MAX_BACKLOG || self.0.contains(&order);
        self.0.insert(if has_room { order } else { Arc::new(order.widened()) });
    }

    pub fn take(&mut self) -> Vec<Arc<Order>> {
        std::mem::take(&mut self.0).into_iter().collect()
    }
}
