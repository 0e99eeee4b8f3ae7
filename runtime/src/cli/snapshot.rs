//! `larder snapshot`, which talks to a running service.

use std::io::{Write, stdout};
use std::net::SocketAddr;

use anyhow::{Context, bail};
use bytes::Bytes;
use http::Method;
use http_body_util::{BodyExt, Empty};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use serde_json::Value;

use super::sources::Files;
use crate::config::{Sources, parse_address, parse_name};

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
    /// The address of the running service [default: as for `serve`]
    #[arg(long, env = "LARDER_LISTEN", value_name = "ADDR", value_parser = parse_address)]
    listen: Option<SocketAddr>,
    #[command(flatten)]
    files: Files,
}

impl Snapshot {
    pub fn run(self) -> anyhow::Result<()> {
        let (method, action, scope) = match self {
            Self::Save(scope) => (Method::POST, "snapshots", scope),
            Self::List(scope) => (Method::GET, "snapshots", scope),
            Self::Restore(scope) => (Method::POST, "snapshots/restore", scope),
        };
        let address = match scope.listen {
            Some(address) => address,
            None => Sources::load(&scope.files.into_sources())?.node.listen,
        };
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let caches = match scope.cache {
                Some(cache) => vec![cache],
                None => caches_with_snapshots(address).await?,
            };
            for cache in caches {
                let answer =
                    ask(address, method.clone(), &format!("caches/{cache}/{action}")).await?;
                let items = answer.as_array().map_or(std::slice::from_ref(&answer), Vec::as_slice);
                if items.is_empty() {
                    writeln!(stdout(), "{cache}: no snapshots yet")?;
                }
                items
                    .iter()
                    .try_for_each(|item| writeln!(stdout(), "{cache}: {}", describe(item)))?;
            }
            Ok(())
        })
    }
}

fn describe(item: &Value) -> String {
    let text = |name| item[name].as_str().unwrap_or_default();
    match (item.get("restored"), item.get("error")) {
        (Some(count), _) => format!("restored {count} entries"),
        (_, Some(_)) => format!("{}: {}", text("name"), text("error")),
        _ => format!(
            "{} entries as of {}, in {}",
            item["entries"],
            text("taken"),
            bytesize::ByteSize(item["bytes"].as_u64().unwrap_or_default())
        ),
    }
}

async fn caches_with_snapshots(address: SocketAddr) -> anyhow::Result<Vec<String>> {
    let all = ask(address, Method::GET, "caches").await?;
    let caches = all["caches"]
        .as_array()
        .into_iter()
        .flatten()
        .filter(|cache| cache["has_snapshots"] == true);
    let names: Vec<_> =
        caches.filter_map(|cache| cache["name"].as_str().map(str::to_owned)).collect();
    if names.is_empty() {
        bail!(
            "no cache has snapshots; set `snapshot = {{ store = \"snapshots\" }}` in its `[caches.NAME]`"
        );
    }
    Ok(names)
}

async fn ask(address: SocketAddr, method: Method, path: &str) -> anyhow::Result<Value> {
    let request = http::Request::builder()
        .method(method)
        .uri(format!("http://{address}/v1/{path}"))
        .body(Empty::<Bytes>::new())?;
    let response = Client::builder(TokioExecutor::new()).build_http().request(request).await;
    let response = response.with_context(|| {
        format!("no service answers at {address} (start one, or name it with `--listen`)")
    })?;
    let (status, body) = (response.status(), response.into_body().collect().await?.to_bytes());
    let answer: Value =
        serde_json::from_slice(&body).with_context(|| format!("{address} is no Larder"))?;
    if !status.is_success() {
        bail!("{}", answer["detail"].as_str().unwrap_or(status.as_str()));
    }
    Ok(answer)
}
