//! The operator's settings: `larder.toml`, and the flags that beat it.

mod address;
mod cache;
mod demo;
mod file;
mod limits;
mod origin;
mod policy_settings;
mod redis;
mod security;
mod snapshot;
mod trial;
mod typed;
mod units;
mod watched;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::de::DeTable;

pub use self::redis::redis_url;
pub use security::parse_token;
pub use trial::Trial;
pub use units::{parse_address, parse_duration, parse_name};
pub use watched::WatchedConfig;

use crate::model::{
    Limits, OriginSpec, Overrides, RedisSpec, Secret, Security, SnapshotSpec, StoreSpec, text,
};

/// Where the settings come from. Each value given here beats the file's.
#[derive(Clone, Debug, Default)]
pub struct Sources {
    pub file: Option<ConfigFile>,
    pub listen: Option<SocketAddr>,
    pub resp_listen: Option<SocketAddr>,
    pub admin_token: Option<Secret>,
    pub allows_anonymous: bool,
    pub trial: Option<Trial>,
    pub policies: Option<PathBuf>,
    pub data_dir: Option<PathBuf>,
    pub service: Option<String>,
    pub redis: Option<Secret>,
    pub demo: bool,
}

#[derive(Clone, Debug)]
pub struct ConfigFile {
    pub path: PathBuf,
    /// False for a file that is used if it exists, or once it does.
    pub required: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub node: NodeConfig,
    pub caches: CachesConfig,
    /// As JSON, by the module's file name without `.wasm`.
    pub policy_settings: BTreeMap<String, String>,
}

/// The settings that are read once, at start.
#[derive(Clone, Debug, PartialEq)]
pub struct NodeConfig {
    pub listen: SocketAddr,
    pub resp_listen: Option<SocketAddr>,
    pub security: Security,
    pub policies: PathBuf,
    pub data_dir: PathBuf,
    pub service: String,
    pub max_memory: usize,
    pub limits: Limits,
    pub redis: Option<RedisSpec>,
}

/// The settings that reload with the file.
#[derive(Clone, Debug, PartialEq)]
pub struct CachesConfig {
    /// False disables every cache, whatever its own setting.
    pub enabled: bool,
    /// Whether caches with no origin get a sample one.
    pub demo: bool,
    pub trial: Option<Trial>,
    pub defaults: Overrides,
    pub by_name: BTreeMap<String, CacheConfig>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct CacheConfig {
    pub origin: Option<OriginSpec>,
    pub settings: Overrides,
}

impl CacheConfig {
    fn relative_to(mut self, folder: &Path) -> Self {
        if let Some(OriginSpec::Sqlite { path, .. }) = &mut self.origin {
            *path = folder.join(&path);
        }
        if let Some(Some(SnapshotSpec { store: StoreSpec::Folder(path), .. })) =
            &mut self.settings.snapshot
        {
            *path = folder.join(&path);
        }
        self
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{}{}: {why}", path.display(), line.map(|line| format!(", line {line}")).unwrap_or_default())]
pub struct ConfigError {
    path: PathBuf,
    line: Option<usize>,
    why: String,
}

impl Sources {
    pub fn load(&self) -> Result<Config, ConfigError> {
        let file: file::File =
            self.read(if self.trial.is_some() { trial::leave_out_servers } else { |_| () })?;
        let path = self.file.as_ref().map(|file| file.path.clone()).unwrap_or_default();
        let config = file.into_config(path.parent().unwrap_or(Path::new("")), self);
        let config = config.map_err(|why| ConfigError { path, line: None, why })?;
        Ok(if self.demo { config.with_demo_database() } else { config })
    }

    /// The default where there is no file.
    fn read<T: Default + DeserializeOwned>(
        &self,
        trim: fn(&mut DeTable),
    ) -> Result<T, ConfigError> {
        let Some(ConfigFile { path, .. }) =
            self.file.as_ref().filter(|file| file.required || file.path.exists())
        else {
            return Ok(T::default());
        };
        let fail = |line, why| ConfigError { path: path.to_owned(), line, why };
        let bytes =
            std::fs::read(path).map_err(|error| fail(None, format!("cannot read it: {error}")))?;
        let text = text::decode(&bytes).map_err(|why| fail(None, why))?;
        let parsed = DeTable::parse(&text).and_then(|mut table| {
            trim(table.get_mut());
            T::deserialize(toml::Deserializer::from(table))
        });
        // The error's own display quotes the line, which may hold a password.
        parsed.map_err(|error| {
            let before = error.span().and_then(|span| text.get(..span.start));
            fail(before.map(|before| before.matches('\n').count() + 1), explain(error.message()))
        })
    }
}

/// Rewords serde's message. It gains a suggestion for an unknown key, and loses any misplaced text,
/// which may be a secret.
fn explain(message: &str) -> String {
    let misplaced = message.strip_prefix("invalid type: string ");
    if let Some((_, expected)) = misplaced.and_then(|rest| rest.rsplit_once("\", expected ")) {
        return format!("expected {expected}, not text");
    }
    let Some(rest) = message.strip_prefix("unknown field") else { return message.to_owned() };
    let mut names = rest.split('`').skip(1).step_by(2);
    match names.next().and_then(|typed| Some((typed, text::closest(typed, names)?))) {
        Some((typed, meant)) => format!("unknown key `{typed}`; did you mean `{meant}`?"),
        None => format!("unknown key{rest}"),
    }
}
