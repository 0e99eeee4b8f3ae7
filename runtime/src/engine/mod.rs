//! The engine: one read path and one write path, whatever the protocol or origin.
//!
//! A read looks in the tiers (`lookup`), judges what it found (`read`), and on a miss leads or
//! joins a `flight`. The leader gets a `Duty`, which an origin, a lease holder or a closure fulfils.

mod admit;
mod batch;
mod cache;
mod catalog;
mod counters;
mod duty;
mod flight;
mod freshness;
mod gate;
mod invalidate;
mod lease;
mod listing;
mod load;
mod lookup;
mod node;
mod read;
mod reload;
mod roster;
mod sweep;
mod write;

use std::sync::Arc;

use arc_swap::ArcSwap;

pub use cache::Cache;
pub use catalog::Catalog;
pub use counters::Event;
pub use duty::Duty;
pub use flight::Lead;
pub use gate::Urgency;
pub use invalidate::given;
pub use lease::{LeaseToken, Leased};
pub use load::Prepared;
use node::Node;
pub use node::work_on;
pub use read::Turn;
use reload::{Reloader, ReloaderHandle};

use crate::config::{NodeConfig, Sources};
use crate::model::{Clock, Error, Limits, StartError};

pub struct Engine {
    node: Arc<Node>,
    catalog: Arc<ArcSwap<Catalog>>,
    reloader: ReloaderHandle,
}

impl Engine {
    /// Returns once the policies that are in the folder now are serving.
    pub async fn start(sources: Sources, clock: Clock) -> Result<Self, StartError> {
        let reloader = node::blocking(move || Reloader::new(sources, clock)).await?;
        let (node, catalog) = (reloader.node.clone(), reloader.catalog.clone());
        let engine = Self { node, catalog, reloader: reloader.spawn()? };
        engine.node.spawn(sweep::keep_sweeping(engine.node.clone()));
        Ok(engine)
    }

    pub fn config(&self) -> &NodeConfig {
        &self.node.config
    }

    pub fn limits(&self) -> &Limits {
        &self.node.config.limits
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.catalog.load_full()
    }

    /// The cache as it is now. A request keeps this one version from start to end.
    pub fn cache(&self, name: &str) -> Result<Arc<Cache>, Error> {
        self.catalog.load().get(name).cloned()
    }

    /// Looks at the policies folder and the config file, and returns once any change is in force.
    pub async fn reload(&self) {
        self.reloader.reload().await;
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.node.stop();
    }
}
