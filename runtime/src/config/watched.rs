//! The config file, read again whenever it changes.

use std::collections::BTreeSet;
use std::time::Duration;

use super::saving::{Progress, REST, WriterWatch};
use super::{Config, ConfigError, NodeConfig, Sources};
use crate::model::{FileState, Security};

/// For a file that a writer still has open. One that never closes it must not stop reloads for good.
const REST_IF_OPEN: Duration = Duration::from_secs(10);
/// For a file that was rewritten in place and lacks settings that it had. A writer may be between two appends.
const REST_IF_SHORTER: Duration = Duration::from_secs(3);

/// Why the file is being looked at.
#[derive(Clone, Copy, PartialEq)]
pub enum Occasion {
    Routine,
    /// Someone has asked for a reload, and so says that the file is whole.
    Request,
}

/// The settings in force, and why the file's present ones are not.
pub struct WatchedConfig {
    sources: Sources,
    state: Option<FileState>,
    writer: WriterWatch,
    at_start: NodeConfig,
    /// The last that was valid. It also stays if the file is removed.
    pub current: Config,
    /// The keys that `current` was read from.
    keys: BTreeSet<String>,
    pub error: Option<String>,
}

impl WatchedConfig {
    pub fn load(sources: Sources) -> Result<Self, ConfigError> {
        let state = state_of(&sources);
        let current = sources.load()?;
        current.warnings().for_each(|warning| tracing::warn!("{warning}"));
        let (keys, at_start) = (sources.keys(), current.node.clone());
        Ok(Self {
            sources,
            state,
            writer: WriterWatch::default(),
            at_start,
            current,
            keys,
            error: None,
        })
    }

    pub fn name(&self) -> String {
        self.sources.file.as_ref().map(|file| file.path.display().to_string()).unwrap_or_default()
    }

    /// From now on, a save that is under way is noticed.
    pub fn watch(&mut self) {
        self.sources.file.as_ref().inspect(|file| self.writer.follow(&file.path));
    }

    pub fn scan(&mut self, occasion: Occasion) -> Progress {
        self.watch();
        let state = state_of(&self.sources);
        if state.is_none() && self.state.take().is_some() {
            tracing::warn!("{} is gone; its last settings stay in force", self.name());
        }
        let Some(state) = state.filter(|&state| Some(state) != self.state) else {
            return Progress::Unchanged;
        };
        if !state.has_rested_for(REST) {
            return Progress::Settling;
        }
        if self.writer.is_open() && !state.has_rested_for(REST_IF_OPEN) {
            return Progress::InDoubt;
        }
        let (loaded, keys) = (self.sources.load(), self.sources.keys());
        let is_in_place = self.state.is_some_and(|before| before.identity == state.identity);
        if loaded.is_ok() && !keys.is_superset(&self.keys) && !state.has_rested_for(REST_IF_SHORTER)
        {
            match occasion {
                _ if keys.is_empty() => return Progress::Settling,
                Occasion::Routine if is_in_place => return Progress::InDoubt,
                Occasion::Routine | Occasion::Request => {}
            }
        }
        if state_of(&self.sources) != Some(state) {
            return Progress::Settling;
        }
        self.state = Some(state);
        let loaded = loaded.map_err(|error| error.to_string());
        self.error = loaded.and_then(|config| self.adopt(config, keys)).err();
        Progress::Read
    }

    fn adopt(&mut self, mut config: Config, keys: BTreeSet<String>) -> Result<(), String> {
        let (old, new) = (&self.current.node.security, &mut config.node.security);
        if new.tokens.is_empty() && !old.tokens.is_empty() && !new.allows_anonymous {
            return Err("removing the last token would let anyone in; restart for that, or set `security.allow_anonymous`".to_owned());
        }
        let NodeConfig { listen, resp_listen, .. } = self.at_start;
        if old.allows_anonymous {
            [listen]
                .into_iter()
                .chain(resp_listen)
                .try_for_each(|address| new.check_address(address))?;
        }
        let is_tls_switched = new.tls.is_some() != old.tls.is_some();
        if is_tls_switched {
            new.tls.clone_from(&old.tls);
        }
        tracing::info!("{} was read again", self.name());
        let without_security =
            |node: &NodeConfig| NodeConfig { security: Security::default(), ..node.clone() };
        if is_tls_switched || without_security(&config.node) != without_security(&self.at_start) {
            tracing::warn!(
                "{}: only `enabled`, `[defaults]`, `[caches]`, `[load_groups]`, `[settings]`, tokens and certificates reload; restart for the rest, or to turn TLS on or off",
                self.name()
            );
        }
        config.warnings().for_each(|warning| tracing::warn!("{warning}"));
        (self.current, self.keys) = (config, keys);
        Ok(())
    }
}

fn state_of(sources: &Sources) -> Option<FileState> {
    sources.file.as_ref()?.path.metadata().map(FileState::of).ok()
}
