//! Invalidations, and their replay after an outage.

use std::ops::Range;
use std::sync::Arc;

use foldhash::HashSet;
use futures_util::future::{join_all, try_join_all};
use redis::{ErrorKind, RedisError, RedisResult, ScriptInvocation};

use super::call::Author;
use super::link::{Link, Session};
use super::{Redis, Table, scripts};
use crate::model::{Position, Region, Role, SHARDS, Selection, Strength, Unavailable};

/// Past this, a link's shards are reset on reconnection instead.
const MAX_BACKLOG: usize = 16_384;
const REPLAY_BATCH: usize = 256;

/// Each shard's newest serial, and the tables that an invalidation outdates.
type Reply = (Vec<u64>, Vec<String>);

/// What a change came to.
#[derive(Clone, Default)]
#[must_use]
pub struct Receipt {
    pub position: Position,
    /// Tables that the change outdates too: other layouts of the cache, and its dependents.
    pub outdated: HashSet<String>,
}

impl Receipt {
    pub fn add(&mut self, other: Self) {
        self.position.advance_to(&other.position);
        self.outdated.extend(other.outdated);
    }
}

/// One invalidation, as it is sent or replayed.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Order {
    /// A table or, for a tag, a scope.
    subject: Arc<str>,
    plan: Arc<str>,
    selection: Selection,
    strength: Strength,
    /// Whether the data has changed, so that other tables are outdated too.
    is_change: bool,
    /// The shards that the selection lies in.
    shards: Range<usize>,
}

impl Order {
    pub fn on(table: &Table, selection: Selection, strength: Strength) -> Self {
        let shard = match &selection {
            Selection::Entry(key) => Some(table.shard_of(key)),
            Selection::Region(region) => region
                .pattern_parts()
                .map(|parts| table.shard_of_parts(parts.take(table.spec.count(Role::Partition)))),
        };
        let shards = shard.map_or(0..SHARDS, |shard| shard..shard + 1);
        Self {
            subject: table.name.clone(),
            plan: table.plan.clone(),
            selection,
            strength,
            is_change: true,
            shards,
        }
    }

    fn everywhere(subject: &str, region: Region, strength: Strength, is_change: bool) -> Self {
        let selection = Selection::Region(region);
        Self {
            subject: subject.into(),
            plan: "".into(),
            selection,
            strength,
            is_change,
            shards: 0..SHARDS,
        }
    }

    fn push(&self, call: &mut ScriptInvocation) {
        call.arg(&*self.subject).arg(&*self.plan);
        match &self.selection {
            Selection::Entry(key) => call.arg("entry").arg(key.as_str()),
            Selection::Region(region) => call.arg("region").arg(region.as_str()),
        };
        call.arg(if self.strength == Strength::Hard { "hard" } else { "soft" }).arg(self.is_change);
    }
}

/// The invalidations that a link owes.
#[derive(Default)]
pub struct Backlog {
    orders: HashSet<(usize, Order)>,
    has_overflowed: bool,
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.orders.is_empty() && !self.has_overflowed
    }

    fn add(&mut self, shard: usize, order: Order) {
        self.has_overflowed |= self.orders.len() >= MAX_BACKLOG;
        if !self.has_overflowed {
            self.orders.insert((shard, order));
        }
    }
}

impl Table {
    pub async fn invalidate(
        self: &Arc<Self>,
        selection: Selection,
        strength: Strength,
    ) -> Result<Receipt, Unavailable> {
        // These may come by the thousand, and a script for each would crowd out other work.
        if let (Selection::Entry(key), Strength::Hard) = (&selection, strength) {
            return self.invalidate_entry(key).await;
        }
        let is_clearing = strength == Strength::Hard && selection == Selection::all();
        let invalidating =
            self.redis.carry_out(Order::on(self, selection, strength), Author::ThisNode);
        if is_clearing { self.clearings.share(invalidating).await } else { invalidating.await }
    }
}

impl Redis {
    /// Reaches this service's caches and the global ones, even those that this node has not loaded.
    pub async fn invalidate_tag(
        &self,
        tag: Region,
        strength: Strength,
    ) -> Result<Receipt, Unavailable> {
        self.carry_out(
            Order::everywhere(&self.names.service, tag, strength, false),
            Author::ThisNode,
        )
        .await
    }

    /// Empties tables whose data has not changed, but which can no longer be trusted.
    pub async fn discard(
        &self,
        tables: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<(), Unavailable> {
        let position = self.clear(tables, false).await?.position;
        // Not `catch_up`, which would wait for the registration that this may be part of.
        self.follow_until(|| self.followed().includes(&position)).await
    }

    /// Empties the tables that a change has outdated, and those that they outdate in turn.
    pub async fn clear_outdated(
        &self,
        receipt: &mut Receipt,
        mut done: Vec<Arc<str>>,
    ) -> Result<(), Unavailable> {
        loop {
            let outdated = receipt.outdated.drain().map(Arc::from);
            let next = Vec::from_iter(outdated.filter(|table| !done.contains(table)));
            if next.is_empty() {
                return Ok(());
            }
            done.extend_from_slice(&next);
            receipt.add(self.clear(next, true).await?);
        }
    }

    async fn clear(
        &self,
        tables: impl IntoIterator<Item = impl AsRef<str>>,
        is_change: bool,
    ) -> Result<Receipt, Unavailable> {
        let order =
            |table: &str| Order::everywhere(table, Region::all(), Strength::Hard, is_change);
        let orders: Vec<_> = tables.into_iter().map(|table| order(table.as_ref())).collect();
        sum(join_all(orders.into_iter().map(|order| self.carry_out(order, Author::Anonymous)))
            .await)
    }

    async fn carry_out(&self, order: Order, author: Author) -> Result<Receipt, Unavailable> {
        let on_link = async |shards: &[usize]| {
            let outcome =
                self.run_in(shards, &scripts::INVALIDATE, author, |call, _| order.push(call)).await;
            let (heads, outdated): Reply = outcome.inspect_err(|why| {
                shards.iter().for_each(|&shard| self.replay_later(shard, order.clone(), why))
            })?;
            let mut position = Position::default();
            shards.iter().zip(heads).for_each(|(&shard, head)| position.0[shard] = head);
            Ok(Receipt { position, outdated: outdated.into_iter().collect() })
        };
        let shards = Vec::from_iter(order.shards.clone());
        let links = shards.chunk_by(|&one, &next| self.link_index(one) == self.link_index(next));
        sum(join_all(Vec::from_iter(links.map(on_link))).await)
    }

    pub(super) fn replay_later(&self, shard: usize, order: Order, why: &Unavailable) {
        let link = self.link(shard);
        let mut backlog = link.backlog.lock();
        backlog.add(shard, order);
        // The link may have been opened again since the failure, and must not be used before the replay.
        link.trip(None, &RedisError::from((ErrorKind::Client, "a change failed", why.to_string())));
    }

    /// Pays some of what a link owes, and returns the tables that this outdates.
    pub(super) async fn replay(&self, link: &Link, session: &Session) -> RedisResult<Vec<String>> {
        let Backlog { orders, has_overflowed } = std::mem::take(&mut *link.backlog.lock());
        let orders = Vec::from_iter(orders);
        let replaying = async {
            let mut outdated = Vec::new();
            for shard in link.shards.clone().filter(|_| has_overflowed) {
                self.sync(&self.shards[shard], session, true).await?;
            }
            for batch in orders.chunks(REPLAY_BATCH) {
                let replies =
                    try_join_all(batch.iter().map(|owed| self.replay_one(owed, session))).await?;
                outdated.extend(replies.into_iter().flatten());
            }
            Ok(outdated)
        };
        let outcome = replaying.await;
        if outcome.is_err() {
            let mut backlog = link.backlog.lock();
            backlog.has_overflowed |= has_overflowed;
            orders.into_iter().for_each(|(shard, order)| backlog.add(shard, order));
        }
        outcome
    }

    async fn replay_one(
        &self,
        (shard, order): &(usize, Order),
        session: &Session,
    ) -> RedisResult<Vec<String>> {
        let (_, outdated): Reply = self
            .run_on(session, &[*shard], &scripts::INVALIDATE, Author::Anonymous, |call| {
                order.push(call)
            })
            .await?;
        Ok(outdated)
    }
}

fn sum(
    receipts: impl IntoIterator<Item = Result<Receipt, Unavailable>>,
) -> Result<Receipt, Unavailable> {
    let mut sum = Receipt::default();
    for receipt in receipts {
        sum.add(receipt?);
    }
    Ok(sum)
}
