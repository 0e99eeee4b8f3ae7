//! The engine: one read path and one write path, whatever the protocol or origin.
//!
//! A read looks in the tiers (`lookup`), judges what it found (`read`), and on a miss leads or
//! joins a `flight`. The leader gets a `Duty`, which an origin, a lease holder or a closure fulfils.

mod admit;
mod audit;
mod batch;
mod behind;
mod cache;
mod catalog;
mod claim;
mod commit;
mod connections;
mod counters;
mod draft;
mod duty;
mod explain;
mod feed;
mod flight;
mod follow;
mod freshness;
mod gate;
mod gather;
mod histogram;
mod index;
mod invalidate;
mod journal;
mod keys;
mod lease;
mod lifetime;
mod lineup;
mod list;
mod list_duty;
mod load;
mod lookup;
mod mirror;
mod naming;
mod node;
mod own_write;
mod preload;
mod prepare;
mod read;
mod recorder;
mod reload;
mod seats;
mod shared;
mod snapshots;
mod sweep;
mod tiers;
mod transaction;
mod under_way;
mod write;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;

pub use crate::memory::Held;
pub use crate::origin::TraceContext;
pub use crate::snapshot::{Manifest, Stores};
pub use behind::SetAside;
pub use cache::Cache;
pub use catalog::Catalog;
pub use commit::Committed;
pub use counters::Event;
pub use duty::Duty;
pub use explain::Explanation;
pub use feed::{Feed, Notice};
pub use flight::Lead;
pub use gate::Urgency;
pub use histogram::{BOUNDS, Histogram};
pub use index::Alias;
pub use invalidate::{given, owned};
pub use keys::CURSOR_BITS;
pub use lease::Leased;
pub use list::{ListTurn, Listing, WORK_PER_ROW};
pub use list_duty::ListDuty;
pub use naming::Subject;
use node::{Node, Running};
pub use node::{blocking, work_on};
pub use prepare::Prepared;
pub use read::Turn;
pub use recorder::{Recorded, Recording, Traffic};
use reload::{Reloader, ReloaderHandle};
pub use write::Manner;

use crate::config::{NodeConfig, Sources};
use crate::model::{Clock, Error, Limits, StartError, Timestamp, Unavailable};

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
        let (reloader, first) =
            node::blocking(move || Reloader::new(sources, clock, stores)).await?;
        let node = reloader.node.clone();
        let running = Running(node.clone());
        follow::start(&node).await?;
        node.spawn(sweep::keep_sweeping(node.clone()));
        let reloader = node::blocking(move || reloader.start(&first)).await?;
        Ok(Self { node, reloader, _running: running })
    }

    /// Checks the config and the modules as a start would, and serves nothing.
    pub async fn inspect(sources: Sources) -> Result<Arc<Catalog>, StartError> {
        node::blocking(move || {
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
