//! The version that `larder policy check` compares a module with.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::anyhow;
use http::Method;

use super::service::{self, name_of, path_of};
use crate::cli::remote::Remote;
use crate::config::Config;
use crate::model::{ColdStart, cold_starts};
use crate::policy::{Binary, Ledger, ModuleStore, Policy, Sandbox, settings_of};

#[derive(clap::Args)]
#[command(
    next_help_heading = "What to compare with [default: the version that `serve` would run here]"
)]
pub struct Baseline {
    /// Another version of the module
    #[arg(long, value_name = "OLD.wasm")]
    against: Option<PathBuf>,
    /// A running service that accepts pushes, whose every node then checks the module
    #[arg(long, conflicts_with = "against")]
    url: Option<String>,
    /// An admin token for that service, if it needs one
    #[arg(long, env = "LARDER_TOKEN", hide_env_values = true)]
    token: Option<String>,
}

impl Baseline {
    /// The caches that would start cold, and what they were compared with. None if there is nothing.
    pub async fn compare(
        self,
        file: &Path,
        new: &Policy,
        config: &Config,
    ) -> anyhow::Result<Option<(String, Vec<ColdStart>)>> {
        let name = name_of(file);
        if let Some(url) = self.url {
            let (remote, path) =
                (Remote::at(url, self.token), format!("{}?dry_run=true", path_of(&name)?));
            let mut answer =
                service::send(remote, Method::PUT, &path, new.binary.bytes().clone()).await?;
            return Ok(Some((
                "the service's live version".to_owned(),
                serde_json::from_value(answer["cold"].take())?,
            )));
        }
        let (label, old) = match &self.against {
            Some(old) => (old.display().to_string(), Binary::new(service::read(old)?)),
            None => match in_force(&name, config).filter(|(_, old)| old.digest() != new.digest()) {
                Some(found) => found,
                None => return Ok(None),
            },
        };
        let sandbox =
            Sandbox::new(None, Arc::new(config.node.limits.clone())).map_err(anyhow::Error::msg)?;
        match sandbox.load(new.name(), &old, settings_of(&config.policy_settings, &name)) {
            Ok(old) => Ok(Some((label, cold_starts(&old.caches, &new.caches)))),
            Err(why) if self.against.is_some() => Err(anyhow!("{label}: {why}")),
            Err(_) => Ok(None),
        }
    }
}

/// What was pushed to the node whose config this is, or else its folder's module.
fn in_force(name: &str, Config { node, .. }: &Config) -> Option<(String, Binary)> {
    let pushed = || {
        let store = node.accepts_pushes.then(|| ModuleStore::new(&node.data_dir, &node.service))?;
        let digest = store.releases(Ledger::Shared).ok()?.0.get(name)?.live?;
        Some((format!("the pushed version {}", digest.short()), store.module(digest)?))
    };
    let file = node.policies.join(format!("{name}.wasm"));
    pushed().or_else(|| Some((file.display().to_string(), Binary::new(std::fs::read(&file).ok()?))))
}
