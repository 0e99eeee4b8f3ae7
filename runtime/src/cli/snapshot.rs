//! `larder snapshot`, which talks to a running service.

use std::time::Duration;

use anyhow::bail;
use bytes::Bytes;
use http::Method;
use serde_json::Value;

use super::json::{items, text};
use super::remote::{Remote, Service};
use super::{Outcome, Verdict, output};
use crate::config::parse_name;

/// A snapshot of many entries takes a while.
const PATIENCE: Duration = Duration::from_secs(3600);

#[derive(clap::Subcommand)]
pub enum Snapshot {
    /// Take a snapshot now
    Save(Scope),
    /// Show the snapshots that are kept, newest first
    List(Scope),
    /// Put back the entries of the latest snapshot that the cache lacks
    Restore(Scope),
}

#[derive(clap::Args)]
pub struct Scope {
    /// The cache [default: every one that has snapshots]
    #[arg(value_parser = parse_name)]
    cache: Option<String>,
    #[command(flatten)]
    remote: Remote,
}

impl Snapshot {
    pub async fn run(self) -> Outcome {
        let (method, action, scope) = match self {
            Self::Save(scope) => (Method::POST, "snapshots", scope),
            Self::List(scope) => (Method::GET, "snapshots", scope),
            Self::Restore(scope) => (Method::POST, "snapshots/restore", scope),
        };
        let mut service = scope.remote.connect()?;
        service.0.timeout = PATIENCE;
        let caches = match scope.cache {
            Some(cache) => vec![cache],
            None => caches_with_snapshots(&service).await?,
        };
        for cache in caches {
            let answer = service
                .ask(method.clone(), &format!("/v1/caches/{cache}/{action}"), Bytes::new())
                .await?;
            let items = answer.as_array().map_or(std::slice::from_ref(&answer), Vec::as_slice);
            if items.is_empty() {
                output::line(format!("{cache}: no snapshots yet"))?;
            }
            items
                .iter()
                .try_for_each(|item| output::line(format!("{cache}: {}", describe(item))))?;
        }
        Ok(Verdict::Yes)
    }
}

fn describe(item: &Value) -> String {
    match (item.get("restored"), item.get("error")) {
        (Some(count), _) => format!("restored {count} entries"),
        (_, Some(error)) => format!("{}: {}", text(&item["name"]), text(error)),
        _ => {
            let size = bytesize::ByteSize(item["bytes"].as_u64().unwrap_or_default());
            format!("{} entries as of {}, in {size}", item["entries"], text(&item["taken"]))
        }
    }
}

async fn caches_with_snapshots(service: &Service) -> anyhow::Result<Vec<String>> {
    let all = service.look_at("/v1/caches").await?;
    let caches = items(&all["caches"]).iter().filter(|cache| cache["has_snapshots"] == true);
    let names = Vec::from_iter(caches.map(|cache| text(&cache["name"]).to_owned()));
    if names.is_empty() {
        bail!(
            "no cache has snapshots; set `snapshot = {{ store = \"snapshots\" }}` in its `[caches.NAME]`"
        );
    }
    Ok(names)
}
