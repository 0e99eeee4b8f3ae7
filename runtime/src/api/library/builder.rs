//! Starting the engine inside a program.

use std::path::PathBuf;
use std::sync::Arc;

use super::Larder;
use crate::config::{ConfigFile, Sources, redis_url};
use crate::engine::{Engine, WriteOptions};
use crate::model::{Clock, StartError};
use crate::snapshot::{SnapshotStore, Stores};

/// Settings for a [`Larder`]. Each one given here beats the config file's.
#[derive(Debug, Default)]
#[must_use]
pub struct Builder {
    pub(crate) sources: Sources,
    clock: Clock,
    stores: Stores,
}

impl Builder {
    /// Reads this `larder.toml`, and follows changes to it. By default no file is read.
    pub fn config(mut self, file: impl Into<PathBuf>) -> Self {
        self.sources.file = Some(ConfigFile { path: file.into(), required: true });
        self
    }

    /// Watches this folder for modules. The default is `policies`.
    pub fn policies(mut self, folder: impl Into<PathBuf>) -> Self {
        self.sources.policies = Some(folder.into());
        self
    }

    /// Keeps compiled policies in this folder. The default is `.larder`.
    pub fn data_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.sources.data_dir = Some(folder.into());
        self
    }

    /// Shares a second tier with other nodes, in the Redis at this URL.
    pub fn redis(mut self, url: &str) -> Self {
        self.sources.redis = Some(redis_url(url));
        self
    }

    /// Supplies the store of the caches whose config has `snapshot = { store = "custom:NAME" }`.
    pub fn snapshot_store(
        mut self,
        name: impl Into<String>,
        store: Arc<dyn SnapshotStore>,
    ) -> Self {
        self.stores.0.insert(name.into(), store);
        self
    }

    /// Ages entries by this clock, such as a [stopped](Clock::stopped) one in a test.
    pub fn clock(self, clock: Clock) -> Self {
        Self { clock, ..self }
    }

    /// Starts on the current Tokio runtime, and returns once the policies are serving.
    pub async fn start(self) -> Result<Larder, StartError> {
        Ok(Larder {
            engine: Arc::new(Engine::start(self.sources, self.clock, self.stores).await?),
            options: WriteOptions::default(),
            profile: None,
            has_changes: Arc::default(),
        })
    }
}
