//! The shared tier: entries in Redis, and the log by which nodes keep each other's memory current.
//!
//! `docs/redis.md` describes what is stored.

mod agreement;
mod batcher;
mod board;
mod durability;
mod evictions;
mod invalidation;
mod log;
mod names;
mod net;
mod outbox;
mod raw;
mod record;
mod registry;
mod scripts;
mod shard;
mod shards;
mod table;
mod tracking;
mod transactions;
mod upkeep;

use std::sync::Arc;

use futures_util::future::join_all;

use self::agreement::Agreement;
pub use self::board::{Board, Echo, FULL, Mark, Posting};
use self::evictions::Evictions;
use self::invalidation::Invalidator;
pub use self::invalidation::Receipt;
use self::log::{Follower, Progress};
pub use self::log::{Happening, Listener, Logged, tag_reaches};
use self::net::Patience;
pub use self::outbox::{
    ClaimedWrite, CopyVerdict, Epoch, Lanes, Offering, Ordering, PendingWrite, Place, ReplayEntry,
    Report, Taken, Unflushed, WriteState,
};
use self::raw::RawKeys;
pub use self::record::Record;
use self::registry::Registry;
use self::shards::Shards;
pub use self::table::{
    ClaimTerms, Claimed, Debt, Job, Member, Offer, Proviso, Specimen, Table, Written,
    write_together,
};
use self::tracking::Tracking;
pub use self::transactions::TransactionUse;
use self::transactions::Transactions;
use self::upkeep::Upkeep;
use crate::model::{Clock, RedisSpec, Unavailable};

/// The parts of a node's shared tier that are not one cache's. A [`Table`] has the rest.
pub struct Redis {
    pub spec: RedisSpec,
    pub log: Arc<Progress>,
    pub invalidator: Arc<Invalidator>,
    pub registry: Arc<Registry>,
    pub tracking: Arc<Tracking>,
    pub upkeep: Arc<Upkeep>,
    pub transactions: Transactions,
    pub raw: RawKeys,
    pub board: Arc<Board>,
    shards: Arc<Shards>,
    agreement: Arc<Agreement>,
    evictions: Arc<Evictions>,
}

impl Redis {
    /// Does not connect yet.
    pub fn new(spec: RedisSpec, service: &str, clock: Clock) -> Result<Arc<Self>, String> {
        let shards = Arc::new(Shards::new(spec.clone(), service, clock)?);
        let log = Arc::new(Progress::new(shards.clone()));
        let invalidator = Arc::new(Invalidator::new(shards.clone(), log.clone()));
        let evictions = Arc::new(Evictions::new(shards.clone()));
        let upkeep = Arc::new(Upkeep::new(shards.clone(), evictions.clone()));
        Ok(Arc::new(Self {
            registry: Arc::new(Registry::new(shards.clone(), log.clone(), invalidator.clone())),
            tracking: Arc::new(Tracking::new(shards.clone(), upkeep.clone())),
            agreement: Arc::new(Agreement::new(shards.clone())),
            transactions: Transactions::new(shards.clone()),
            raw: RawKeys::new(shards.clone()),
            board: Arc::new(Board::new(shards.clone())),
            spec,
            log,
            invalidator,
            upkeep,
            shards,
            evictions,
        }))
    }

    /// Keeps the links connected, and tells the listener what happens. Never ends.
    pub async fn follow(self: Arc<Self>, listener: Arc<dyn Listener>) {
        let follower = Follower {
            shards: self.shards.clone(),
            progress: self.log.clone(),
            agreement: self.agreement.clone(),
            invalidator: self.invalidator.clone(),
            tracking: self.tracking.clone(),
            listener,
        };
        follower.run().await;
    }

    /// Waits for the first attempt to connect, or for one that is under way.
    pub async fn status(&self) -> Result<(), Unavailable> {
        let sessions = self.shards.links.iter().map(|link| link.session(Patience::Brief));
        join_all(sessions).await.into_iter().try_for_each(|session| session.map(drop))
    }

    /// A warning for each setting under which Redis can lose a write that it has acknowledged.
    pub async fn durability_risks(&self) -> Vec<String> {
        match self.shards.link(0).session(Patience::Brief).await {
            Ok(session) => durability::risks(&session.connection).await,
            Err(_) => Vec::new(),
        }
    }
}
