//! The config file, read again whenever it changes.

use std::time::Duration;

use super::{Config, ConfigError, NodeConfig, Sources};
use crate::model::FileState;

/// Half a file may well be valid TOML, so a writer is given time to finish.
const REST_BEFORE_READING: Duration = Duration::from_millis(100);
const REST_IF_EMPTY: Duration = Duration::from_secs(1);

pub struct WatchedConfig {
    sources: Sources,
    state: Option<FileState>,
    at_start: NodeConfig,
    /// The last that was valid. It also stays if the file is removed.
    pub current: Config,
    pub error: Option<String>,
    /// Whether a change has been seen that is too recent to act on.
    pub is_settling: bool,
}

impl WatchedConfig {
    pub fn load(sources: Sources) -> Result<Self, ConfigError> {
        let state = state_of(&sources);
        let current = sources.load()?;
        Ok(Self {
            sources,
            state,
            at_start: current.node.clone(),
            current,
            error: None,
            is_settling: false,
        })
    }

    pub fn name(&self) -> String {
        self.sources.file.as_ref().map(|file| file.path.display().to_string()).unwrap_or_default()
    }

    /// Returns whether the file was read again.
    pub fn scan(&mut self) -> bool {
        let changed = state_of(&self.sources).filter(|&state| Some(state) != self.state);
        self.is_settling = changed.is_some_and(|state| {
            !state.has_rested_for(if state.size == 0 { REST_IF_EMPTY } else { REST_BEFORE_READING })
        });
        if changed.is_none() || self.is_settling {
            return false;
        }
        let loaded = self.sources.load();
        if state_of(&self.sources) != changed {
            self.is_settling = true;
            return false;
        }
        self.state = changed;
        self.error =
            loaded.map(|config| self.current = config).err().map(|error| error.to_string());
        if self.error.is_none() {
            tracing::info!("{} was read again", self.name());
        }
        if self.current.node != self.at_start {
            tracing::warn!(
                "{}: only `enabled`, `[defaults]`, `[caches]` and `[settings]` reload; restart for the rest",
                self.name()
            );
        }
        true
    }
}

fn state_of(sources: &Sources) -> Option<FileState> {
    sources.file.as_ref()?.path.metadata().map(FileState::of).ok()
}
