//! The shared tier: entries in Redis, and the log by which nodes keep each other's memory current.
//!
//! `docs/redis.md` describes what is stored.

mod call;
mod claim;
mod clearing;
mod durability;
mod follower;
mod invalidation;
mod job_lock;
mod link;
mod log;
mod names;
mod outbox;
mod pending;
mod raw;
mod record;
mod registration;
mod restore;
mod scripts;
mod server_clock;
mod shard;
mod table;
mod topology;
mod tracking;
mod transaction;
mod upkeep;
mod write;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use tokio::sync::watch;

pub use claim::{ClaimTerms, Claimed};
pub use follower::Listener;
pub use invalidation::Receipt;
pub use job_lock::Job;
use link::Link;
pub use log::{Happening, Logged};
use names::Names;
pub use pending::{ClaimedWrite, Ordering, PendingWrite, Place, Report, Unflushed, WriteState};
pub use record::Record;
use registration::Registrations;
pub use restore::{CopyVerdict, Offering, ReplayEntry};
use shard::Shard;
pub use table::{Offer, Table};
use topology::Topology;
use tracking::OwnWrites;
pub use transaction::TransactionUse;
pub use write::{Debt, Proviso, Written};

use crate::model::{
    Clock, OnOutage, Position, RedisSpec, SHARDS, Timestamp, Trust, Unavailable, random_u64,
};

/// A node's links to Redis, and what it knows of each shard.
pub struct Redis {
    pub spec: RedisSpec,
    clock: Clock,
    names: Names,
    topology: Topology,
    shards: [Shard; SHARDS],
    /// One for all shards or, in a cluster, one for each.
    links: Vec<Link>,
    /// Marks this node's changes in the log, which it has already applied to its own memory.
    writer: AtomicU64,
    /// Unlike `writer`, this never changes.
    node_id: u64,
    own_writes: OwnWrites,
    /// Signals that the log has been followed further.
    progress: watch::Sender<()>,
    registrations: Registrations,
}

impl Redis {
    /// Does not connect yet.
    pub fn new(spec: RedisSpec, service: &str, clock: Clock) -> Result<Arc<Self>, String> {
        let topology = Topology::new(&spec)?;
        let per_link = if topology.is_cluster() { 1 } else { SHARDS };
        let names = Names::new(&spec.namespace, service);
        Ok(Arc::new(Self {
            shards: std::array::from_fn(|index| Shard::new(index, &names)),
            links: (0..SHARDS)
                .step_by(per_link)
                .map(|first| Link::new(first..first + per_link))
                .collect(),
            writer: random_u64().into(),
            node_id: random_u64(),
            own_writes: OwnWrites::default(),
            progress: watch::Sender::new(()),
            registrations: Registrations::default(),
            spec,
            clock,
            names,
            topology,
        }))
    }

    /// Whether an entry in memory can have missed no change for longer than `max_lag`.
    pub fn vouches_for(&self, trust: Trust, now: Timestamp) -> bool {
        let confirmed = trust.as_of.max(self.shards[usize::from(trust.shard)].followed_at());
        now < confirmed + self.spec.max_lag || self.spec.on_outage == OnOutage::ServeStale
    }

    /// Whether every shard has been followed to its end within `max_lag`.
    pub fn is_current(&self) -> bool {
        let now = self.clock.now();
        self.shards.iter().all(|shard| now < shard.followed_at() + self.spec.max_lag)
    }

    /// For how long this node may have been missing changes. None until it has followed every shard.
    pub fn lag(&self) -> Option<Duration> {
        let oldest = self.shards.iter().map(Shard::followed_at).min().filter(|time| time.0 > 0)?;
        Some(self.clock.now().since(oldest))
    }

    /// Waits for the first attempt to connect, or for one that is under way.
    pub async fn status(&self) -> Result<(), Unavailable> {
        let sessions = self.links.iter().map(|link| link.session(self.spec.timeout));
        join_all(sessions).await.into_iter().try_for_each(|session| session.map(drop))
    }

    /// How far this node has followed the log.
    pub fn followed(&self) -> Position {
        Position(self.shards.each_ref().map(Shard::cursor))
    }

    pub fn progress(&self) -> watch::Receiver<()> {
        self.progress.subscribe()
    }

    /// Returns once this node's memory reflects every change up to `position`.
    pub async fn catch_up(&self, position: &Position) -> Result<(), Unavailable> {
        self.follow_until(|| self.followed().includes(position) && !self.registrations.is_pending())
            .await
    }

    async fn follow_until(&self, has_caught_up: impl Fn() -> bool) -> Result<(), Unavailable> {
        let mut progress = self.progress();
        let caught_up = progress.wait_for(|()| has_caught_up());
        let is_in_time = tokio::time::timeout(self.spec.max_lag, caught_up).await.is_ok();
        // After `max_lag`, an entry that has missed the change is no longer vouched for.
        if is_in_time || self.spec.on_outage == OnOutage::Bypass {
            return Ok(());
        }
        Err(Unavailable::new("this node has not yet seen the change that the token names"))
    }

    /// Likewise, for every change that any node has made by now.
    pub async fn catch_up_to_now(&self) -> Result<(), Unavailable> {
        let heads = try_join_all(self.links.iter().map(|link| self.heads(link))).await?.concat();
        self.catch_up(&Position(std::array::from_fn(|shard| heads[shard]))).await
    }

    /// Returns once this node has followed the log past every reply that it has had. Unlike
    /// [`catch_up`](Self::catch_up), it fails rather than count on `max_lag`.
    pub async fn catch_up_fully(&self) -> Result<(), Unavailable> {
        let (known, mut progress) =
            (Position(self.shards.each_ref().map(Shard::known)), self.progress());
        let caught_up = tokio::time::timeout(
            self.spec.timeout,
            progress.wait_for(|()| self.followed().includes(&known)),
        )
        .await;
        caught_up.map(drop).map_err(|_| Unavailable::new("its log cannot be followed"))
    }

    fn link(&self, shard: usize) -> &Link {
        &self.links[self.link_index(shard)]
    }

    fn link_index(&self, shard: usize) -> usize {
        shard * self.links.len() / SHARDS
    }

    fn writer(&self) -> u64 {
        self.writer.load(Relaxed)
    }
}
