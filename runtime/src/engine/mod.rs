//! The engine: one read path and one write path, whatever the protocol or origin.
//!
//! A read looks in the tiers (`lookup`), judges what it found (`read`), and on a miss leads or
//! joins a `flight`. The leader gets a `FillPermit`, which an origin, a lease holder or a closure fulfils.

mod cache;
mod catalog;
mod commit;
mod load;
mod node;
mod read;
mod reload;
mod rules;
mod stats;
mod sync;
mod tiers;
mod transaction;
mod workers;
mod write;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;

pub use self::cache::Cache;
pub use self::catalog::Catalog;
pub use self::commit::Committed;
pub use self::load::{FillPermit, Prepared, Priority};
use self::node::{Node, Running};
pub use self::node::{blocking, work_on};
pub use self::read::{Leased, ListOutcome, Listing, ReadOutcome, WORK_PER_ROW};
use self::reload::{Reloader, ReloaderHandle};
pub use self::rules::{Explanation, Subject};
pub use self::stats::{BOUNDS, Event, Histogram, Recorded, Recording, Traffic};
pub use self::sync::{Feed, Notice};
use self::sync::{keep_sweeping, start_following};
pub use self::tiers::CURSOR_BITS;
pub use self::transaction::{given, owned};
pub use self::workers::SetAside;
pub use self::write::WriteOptions;
use crate::config::{NodeConfig, Sources};
pub use crate::memory::MemoryEntry;
use crate::model::{Clock, Error, Limits, StartError, Timestamp, Unavailable};
pub use crate::origin::TraceContext;
pub use crate::snapshot::{Manifest, Stores};

const TIME_TO_DRAIN: Duration = Duration::from_secs(20);

pub struct Engine {
    node: Arc<Node>,
    reloader: ReloaderHandle,
    _running: Running,
}

/// What a hit is judged by. It must not be held across an await.
pub struct Present {
    pub catalog: arc_swap::Guard<Arc<Catalog>>,
    pub now: Timestamp,
}

impl Engine {
    /// Returns once the policies that are in the folder now are serving.
    pub async fn start(sources: Sources, clock: Clock, stores: Stores) -> Result<Self, StartError> {
        let (reloader, first) = blocking(move || Reloader::new(sources, clock, stores)).await?;
        let node = reloader.node.clone();
        let running = Running(node.clone());
        start_following(&node).await?;
        node.spawn(keep_sweeping(node.clone()));
        let reloader = blocking(move || reloader.start(&first)).await?;
        Ok(Self { node, reloader, _running: running })
    }

    /// Checks the config and the modules as a start would, and serves nothing.
    pub async fn inspect(sources: Sources) -> Result<Arc<Catalog>, StartError> {
        blocking(move || {
            let (reloader, refusals) = Reloader::new(sources, Clock::system(), Stores::default())?;
            reloader.unpublished(&refusals).map(Arc::new)
        })
        .await
    }

    /// Sets up the change feed of a cache's origin, and serves nothing. Returns the SQL, if it needs any.
    pub async fn prepare_origin(
        sources: Sources,
        cache: String,
        dry_run: bool,
    ) -> Result<Option<String>, StartError> {
        let catalog = Self::inspect(sources).await?;
        let origin = catalog.get(&cache).map_err(StartError::new)?.origin.clone();
        let origin = origin.ok_or_else(|| {
            StartError::new(format!(
                "`{cache}` has no origin; set `caches.{cache}.origin` in the config file"
            ))
        })?;
        let feed = origin.feed().ok_or_else(|| {
            StartError::new("only a `table` has a change feed, and this origin is none")
        })?;
        feed.prepare(dry_run).await.map_err(StartError::new)
    }

    /// Flushes unflushed writes and saves snapshots, as a clean stop should.
    pub async fn wind_down(&self) {
        let catalog = self.catalog();
        let draining = timeout(TIME_TO_DRAIN, join_all(catalog.caches().map(Cache::drain)));
        if draining.await.is_err() {
            tracing::warn!(
                "some writes were not flushed in {} s, and stay in Redis",
                TIME_TO_DRAIN.as_secs()
            );
        }
        join_all(catalog.caches().map(|cache| cache.close_snapshots(true))).await;
    }

    /// None if there is no Redis.
    pub async fn redis_status(&self) -> Option<Result<(), Unavailable>> {
        Some(self.node.redis.as_ref()?.status().await)
    }

    /// For how long this node may have been missing the others' changes.
    pub fn lag(&self) -> Option<Duration> {
        self.node.redis.as_ref()?.lag()
    }

    /// Frees expired entries now. It also happens by itself, in real time.
    pub fn sweep(&self) {
        self.node.memory.sweep(self.node.clock.now());
    }

    pub fn config(&self) -> &NodeConfig {
        &self.node.config
    }

    pub fn limits(&self) -> &Limits {
        &self.node.config.limits
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.node.catalog.load_full()
    }

    /// Cheaper than [`catalog`](Self::catalog).
    pub fn present(&self) -> Present {
        Present { catalog: self.node.catalog.load(), now: self.node.clock.now() }
    }

    /// The cache as it is now. A request keeps this one version from start to end.
    pub fn cache(&self, name: &str) -> Result<Arc<Cache>, Error> {
        self.node.catalog.load().get(name).cloned()
    }

    /// Looks at the policies folder and the config file, and returns once any change is in force.
    pub async fn reload(&self) {
        self.reloader.reload().await;
    }
}
