//! The engine: one read path and one write path, whatever the protocol or origin.
//!
//! `docs/architecture.md` lists the parts. Each imports only from those below it.

mod cache;
mod catalog;
mod commit;
mod context;
mod explain;
mod fleet;
mod load;
mod node;
mod read;
mod reload;
mod rules;
mod shadow;
mod stats;
mod supervisor;
mod sync;
#[cfg(test)]
mod testing;
mod tiers;
mod transaction;
mod workers;
mod write;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::FutureExt;
use futures_util::future::join_all;
use tokio::time::timeout;

pub use self::cache::Cache;
pub use self::catalog::Catalog;
pub use self::commit::{Committed, Notice};
pub use self::context::{blocking, work_on};
pub use self::explain::{Explanation, Scenario, explain};
use self::fleet::{Depot, Fleet};
pub use self::fleet::{NodeReport, Order, ShipError};
pub use self::load::{BatchLead, FillPermit, Prepared};
use self::node::Node;
pub use self::read::{Filled, Leased, ReadOutcome};
use self::reload::{Reloader, ReloaderHandle};
pub use self::rules::{Lookup, Priority, Rules, Scan};
pub use self::stats::{BOUNDS, Event, Histogram, Recorded, Recording, Traffic};
pub use self::supervisor::Supervisor;
pub use self::sync::Feed;
use self::sync::{Edits, Follower, follow_system_time, keep_sweeping};
pub use self::tiers::{CURSOR_BITS, WORK_PER_ROW, list_keys};
use self::transaction::{ChangeRouter, Reviser, Transactions};
pub use self::transaction::{Sight, Slot, Subject, owned};
use self::workers::WriteBehind;
pub use self::workers::{Resolution, SetAside};
pub use self::write::{Overlap, OwnWrite, WriteOptions};
use crate::config::{NodeConfig, Occasion, Sources};
pub use crate::model::given;
use crate::model::{CacheSpec, Clock, Error, Limits, Position, StartError, Timestamp, Unavailable};
use crate::origin::Origin;
pub use crate::origin::STORED_KEYS;
pub use crate::policy::{INSTEAD_OF_A_CLOCK, NO_CLOCK};
pub use crate::snapshot::{Manifest, Stores};

const TIME_TO_COMPILE: Duration = Duration::from_secs(10);
const TIME_TO_DRAIN: Duration = Duration::from_secs(20);

/// One node: its caches, and the parts that span them. Its tasks end when it is dropped.
pub struct Engine {
    pub changes: ChangeRouter,
    pub reviser: Reviser,
    pub transactions: Arc<Transactions>,
    pub fleet: Fleet,
    node: Arc<Node>,
    catalog: Arc<ArcSwap<Catalog>>,
    reloader: ReloaderHandle,
    _running: Running,
}

/// Ends the node's tasks when it is dropped, also if the start fails.
struct Running(Arc<Node>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.context.stop();
        self.0.leases.clear();
    }
}

/// What a hit is judged by. It must not be held across an await.
pub struct Present {
    pub catalog: arc_swap::Guard<Arc<Catalog>>,
    pub now: Timestamp,
}

impl Engine {
    /// Returns once the policies that are in the folder now are serving.
    pub async fn start(sources: Sources, clock: Clock, stores: Stores) -> Result<Self, StartError> {
        let (reloader, handle) = blocking(move || Reloader::new(sources, clock, stores)).await?;
        let (node, catalog) = (reloader.publisher.node.clone(), reloader.publisher.catalog.clone());
        let running = Running(node.clone());
        let Node { context, redis, committer, .. } = &*node;
        if let Some(redis) = redis {
            let follower = Follower {
                context: context.clone(),
                catalog: catalog.clone(),
                replay: node.replay.clone(),
                leases: node.leases.clone(),
                edits: Arc::new(Edits::new(catalog.clone())),
                board: redis.board.clone(),
            };
            follower.start(redis).await?;
        } else {
            let clock = context.clock.clone();
            context.supervise("following the system's clock", move || {
                follow_system_time(clock.clone())
            });
        }
        let transactions = Arc::new(Transactions::new(
            context.clone(),
            catalog.clone(),
            committer.clone(),
            redis.clone(),
        ));
        let (memory, replay) = (node.memory.clone(), node.replay.clone());
        let (clock, swept) = (context.clock.clone(), transactions.clone());
        context.supervise("the sweep", move || {
            keep_sweeping(memory.clone(), replay.clone(), clock.clone(), swept.clone())
        });
        let changes = ChangeRouter {
            context: context.clone(),
            catalog: catalog.clone(),
            redis: redis.clone(),
            committer: committer.clone(),
            transactions: transactions.clone(),
        };
        let reviser = Reviser::new(committer.clone());
        let fleet = Fleet::new(&node, catalog.clone(), handle.clone())?;
        // Boxed, or a caller's own future could pass the compiler's limit on nesting.
        let pins = fleet.first_pins().boxed().await;
        blocking(move || reloader.start(pins)).await?;
        fleet.start().boxed().await;
        Ok(Self {
            changes,
            reviser,
            transactions,
            fleet,
            node,
            catalog,
            reloader: handle,
            _running: running,
        })
    }

    /// Checks the config and the modules as a start would, and serves nothing.
    pub async fn inspect(sources: Sources) -> Result<Arc<Catalog>, StartError> {
        let (mut reloader, _) =
            blocking(move || Reloader::new(sources, Clock::system(), Stores::default())).await?;
        let depot = Depot::open(&reloader.publisher.node.context.config, None)?;
        let pins = depot.pins(&depot.current()).await;
        blocking(move || reloader.first_catalog(pins).map(Arc::new)).await
    }

    /// A cache's origin, unchecked, for a command that sets up its feed.
    pub async fn origin_of(sources: Sources, cache: &str) -> Result<Arc<dyn Origin>, StartError> {
        let catalog = Self::inspect(Sources { skips_origin_checks: true, ..sources }).await?;
        catalog.get(cache).map_err(StartError::new)?.origin.clone().ok_or_else(|| {
            StartError::new(format!(
                "`{cache}` has no origin; set `caches.{cache}.origin` in the config file"
            ))
        })
    }

    /// Flushes unflushed writes and saves snapshots, as a clean stop should.
    pub async fn wind_down(&self) {
        self.fleet.leave().boxed().await;
        let catalog = self.catalog();
        let draining = timeout(
            TIME_TO_DRAIN,
            join_all(
                catalog.caches().flat_map(|cache| &cache.write_behind).map(WriteBehind::drain),
            ),
        );
        if draining.await.is_err() {
            tracing::warn!(
                "some writes were not flushed in {} s, and stay in Redis",
                TIME_TO_DRAIN.as_secs()
            );
        }
        join_all(
            catalog
                .caches()
                .flat_map(|cache| &cache.snapshotter)
                .map(|snapshotter| snapshotter.close(true)),
        )
        .await;
    }

    /// The changes after `position`, or from now on.
    pub fn feed(&self, position: Option<Position>) -> Feed {
        let Node { committer, redis, .. } = &*self.node;
        Feed {
            committer: committer.clone(),
            redis: redis.clone(),
            catalog: self.catalog.clone(),
            position: position.unwrap_or_else(|| committer.position()),
        }
    }

    /// Returns once this node reflects the changes up to `position`.
    pub async fn catch_up(&self, position: &Position) -> Result<(), Error> {
        match &self.node.redis {
            Some(redis) => Ok(redis.log.catch_up(position).await?),
            None => Ok(()),
        }
    }

    pub fn start_recording(&self) -> Result<Recording, Error> {
        self.node.recorder.start()
    }

    /// None if there is no Redis.
    pub async fn redis_status(&self) -> Option<Result<(), Unavailable>> {
        Some(self.node.redis.as_ref()?.status().await)
    }

    /// What to tell the operator, if Redis has lately been full.
    pub fn redis_fullness(&self) -> Option<&'static str> {
        self.node.redis.as_ref()?.board.is_full().then_some(crate::redis::FULL)
    }

    /// For how long this node may have been missing the others' changes.
    pub fn lag(&self) -> Option<Duration> {
        self.node.redis.as_ref()?.log.lag()
    }

    /// The size of this node's copies of the writes that it has not yet seen flushed.
    pub fn unflushed_size(&self) -> usize {
        self.node.replay.unflushed_size()
    }

    /// Frees expired entries now. It also happens by itself, in real time.
    pub fn sweep(&self) {
        let (mut sweep, now) = (self.node.memory.begin_sweep(), self.node.context.clock.now());
        while sweep.step(now) {}
    }

    pub fn supervisor(&self) -> &Supervisor {
        &self.node.context.supervisor
    }

    /// As it was at the start. The catalog has the tokens that are in force.
    pub fn config(&self) -> &NodeConfig {
        &self.node.context.config
    }

    pub fn limits(&self) -> &Limits {
        &self.node.context.config.limits
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.catalog.load_full()
    }

    /// Cheaper than [`catalog`](Self::catalog).
    pub fn present(&self) -> Present {
        Present { catalog: self.catalog.load(), now: self.node.context.clock.now() }
    }

    /// The cache as it is now. A request keeps this one version from start to end.
    pub fn cache(&self, name: &str) -> Result<Arc<Cache>, Error> {
        self.catalog.load().get(name).cloned()
    }

    /// The cache, unless this layout of it has ended.
    pub fn in_force(&self, spec: &CacheSpec) -> Option<Arc<Cache>> {
        self.cache(&spec.name).ok().filter(|cache| cache.spec.layout() == spec.layout())
    }

    /// Looks at the policies folder, the config file and the certificate, and returns once any change is in force.
    pub async fn reload(&self) {
        self.reloader.reload(Occasion::Request).await;
    }

    /// For a cache that is not known. Its module may have been installed just now.
    pub async fn look_for_new_modules(&self) {
        _ = timeout(TIME_TO_COMPILE, self.reloader.reload(Occasion::Routine)).await;
    }
}
