//! Invalidations, and their replay after an outage.

mod order;

use std::sync::Arc;

use foldhash::HashSet;
use futures_util::future::join_all;
use parking_lot::Mutex;
use redis::{Cmd, ErrorKind, RedisError, RedisResult};

use self::order::Backlog;
pub use self::order::Order;
use super::batcher::{Batcher, Carrier, FULL};
use super::log::Progress;
use super::net::{Link, Session};
use super::scripts;
use super::shards::{Author, Shards};
use crate::model::{Position, Region, Strength, Unavailable};

/// The weight of an order in each of its shards.
const WEIGHT: usize = 3;

/// Each shard's newest serial, and for each order the tables that it outdates.
type Reply = (Vec<u64>, Vec<Vec<String>>);

/// What a change came to.
#[derive(Clone, Default)]
#[must_use]
pub struct Receipt {
    pub position: Position,
    /// Tables that the change outdates too: other layouts of the cache, and its dependents.
    pub outdated: HashSet<String>,
    /// How many live values it has invalidated by their keys.
    pub removed: usize,
}

impl Receipt {
    pub fn add(&mut self, other: Self) {
        self.position.advance_to(&other.position);
        self.outdated.extend(other.outdated);
        self.removed += other.removed;
    }
}

/// Carries out orders, and keeps those that fail until their link is back.
pub struct Invalidator {
    shards: Arc<Shards>,
    progress: Arc<Progress>,
    /// One of each for each link.
    queues: Vec<Arc<Batcher<Orders>>>,
    backlogs: Vec<Mutex<Backlog>>,
}

/// Sends one link's orders.
struct Orders {
    shards: Arc<Shards>,
    link: usize,
}

impl Orders {
    fn shards_of(&self, order: &Order) -> std::ops::Range<usize> {
        order
            .shard
            .map_or_else(|| self.shards.links[self.link].shards.clone(), |shard| shard..shard + 1)
    }

    fn shards_of_all(&self, orders: &[(Arc<Order>, Author)]) -> Vec<usize> {
        let has =
            |shard: &usize| orders.iter().any(|(order, _)| self.shards_of(order).contains(shard));
        self.shards.links[self.link].shards.clone().filter(has).collect()
    }
}

fn push_all(call: &mut Cmd, orders: &[(Arc<Order>, Author)], shards: &[usize]) {
    call.arg(orders.len());
    orders.iter().for_each(|(order, author)| order.push(call, *author, shards));
}

impl Carrier for Orders {
    type Request = (Arc<Order>, Author);
    type Reply = Receipt;

    fn weight(&self, (order, _): &Self::Request) -> usize {
        WEIGHT * self.shards_of(order).len()
    }

    async fn send(&self, orders: &[Self::Request]) -> Result<Vec<Receipt>, Unavailable> {
        let shards = self.shards_of_all(orders);
        let running =
            self.shards.run_in(&shards, &scripts::INVALIDATE, Author::ThisNode, |call, _| {
                push_all(call, orders, &shards)
            });
        let (heads, outdated): Reply = running.await?;
        let receipt = |((order, _), outdated): (&Self::Request, Vec<String>)| {
            let (mut position, own) = (Position::default(), self.shards_of(order));
            for (&shard, &head) in
                shards.iter().zip(&heads).filter(|(shard, _)| own.contains(shard))
            {
                position.advance(shard, head);
            }
            Receipt { position, outdated: outdated.into_iter().collect(), removed: 0 }
        };
        Ok(orders.iter().zip(outdated).map(receipt).collect())
    }
}

impl Invalidator {
    pub(super) fn new(shards: Arc<Shards>, progress: Arc<Progress>) -> Self {
        let links = 0..shards.links.len();
        Self {
            queues: links
                .clone()
                .map(|link| Batcher::new(Orders { shards: shards.clone(), link }))
                .collect(),
            backlogs: links.map(|_| Mutex::default()).collect(),
            shards,
            progress,
        }
    }

    /// Reaches this service's caches and the global ones, even those that this node has not loaded.
    pub async fn invalidate_tag(
        &self,
        tag: Region,
        strength: Strength,
    ) -> Result<Receipt, Unavailable> {
        self.carry_out(
            Order::everywhere(&self.shards.names.service, tag, strength, false),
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
        self.progress.follow_until(|| self.progress.followed().includes(&position)).await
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

    pub(super) async fn carry_out(
        &self,
        order: Order,
        author: Author,
    ) -> Result<Receipt, Unavailable> {
        let order = Arc::new(order);
        let links = order
            .shard
            .map_or(&self.shards.links[..], |shard| std::slice::from_ref(self.shards.link(shard)));
        let on_link = async |link: &Link| {
            let outcome = self.queues[link.index].ask((order.clone(), author)).await;
            outcome.inspect_err(|why| self.replay_later(link, order.clone(), why))
        };
        sum(join_all(Vec::from_iter(links.iter().map(on_link))).await)
    }

    pub(super) fn replay_later(&self, link: &Link, order: Arc<Order>, why: &Unavailable) {
        let mut backlog = self.backlogs[link.index].lock();
        backlog.add(order);
        // The link may have been opened again since the failure, and must not be used before the replay.
        link.trip(None, &RedisError::from((ErrorKind::Client, "a change failed", why.to_string())));
    }

    /// Pays what a link owes, and then lets requests through. `outdated` gains the tables that this outdates.
    pub(super) async fn replay_and_open(
        &self,
        link: &Link,
        session: &Arc<Session>,
        outdated: &mut Receipt,
    ) -> RedisResult<()> {
        let (backlog, all) = (&self.backlogs[link.index], Vec::from_iter(link.shards.clone()));
        loop {
            let mut owed = {
                let mut backlog = backlog.lock();
                let owed = backlog.take();
                if owed.is_empty() {
                    link.open(session);
                    return Ok(());
                }
                Vec::from_iter(owed.into_iter().map(|order| (order, Author::Anonymous)))
            };
            link.note_replaying();
            while !owed.is_empty() {
                let rest = owed.len().saturating_sub((FULL / (WEIGHT * all.len())).max(1));
                let replaying = self.shards.run_on::<Reply>(
                    session,
                    &all,
                    &scripts::INVALIDATE,
                    Author::Anonymous,
                    |call| push_all(call, &owed[rest..], &all),
                );
                match replaying.await {
                    Ok((_, tables)) => outdated.outdated.extend(tables.into_iter().flatten()),
                    Err(failure) => {
                        owed.into_iter().for_each(|(order, _)| backlog.lock().add(order));
                        return Err(failure);
                    }
                }
                owed.truncate(rest);
            }
        }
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
