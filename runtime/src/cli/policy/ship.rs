//! `larder policy push`, `promote`, `rollback` and `withdraw`.

use std::path::PathBuf;

use bytes::Bytes;
use http::Method;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use super::service::{name_of, path_of, read, send, tell_of_cold};
use crate::cli::json::{items, short, text};
use crate::cli::remote::Remote;
use crate::cli::{Outcome, Verdict, output};

#[derive(clap::Args)]
pub struct Push {
    /// The compiled module
    #[arg(value_name = "FILE.wasm")]
    module: PathBuf,
    /// Run it beside the live version, where it changes nothing, and report what it would decide
    #[arg(long)]
    shadow: bool,
    /// The module that it is a version of [default: the file's name, without .wasm]
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    manner: Manner,
}

#[derive(clap::Args)]
pub struct Promote {
    /// The module, such as `music`
    name: String,
    #[command(flatten)]
    manner: Manner,
}

#[derive(clap::Args)]
pub struct Rollback {
    /// The module, such as `music`
    name: String,
    /// A digest that `history` lists [default: the version before]
    #[arg(long, value_name = "DIGEST")]
    to: Option<String>,
    #[command(flatten)]
    manner: Manner,
}

#[derive(clap::Args)]
pub struct Withdraw {
    /// The module, such as `music`
    name: String,
    /// Withdraw only the shadow
    #[arg(long)]
    shadow: bool,
    #[command(flatten)]
    manner: Manner,
}

#[derive(clap::Args)]
struct Manner {
    /// Have every node check the change, and say which caches would start cold, without making it
    #[arg(long)]
    dry_run: bool,
    /// Print the service's whole answer, as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    remote: Remote,
}

impl Push {
    pub async fn run(self) -> Outcome {
        let name = self.name.unwrap_or_else(|| name_of(&self.module));
        let path = format!("{}?shadow={}", path_of(&name)?, self.shadow);
        self.manner.order(Method::PUT, &path, read(&self.module)?, self.shadow).await
    }
}

impl Promote {
    pub async fn run(self) -> Outcome {
        let path = format!("{}/promote?", path_of(&self.name)?);
        self.manner.order(Method::POST, &path, Bytes::new(), false).await
    }
}

impl Rollback {
    pub async fn run(self) -> Outcome {
        let to = self.to.map(|to| format!("to={}", utf8_percent_encode(&to, NON_ALPHANUMERIC)));
        let path = format!("{}/rollback?{}", path_of(&self.name)?, to.unwrap_or_default());
        self.manner.order(Method::POST, &path, Bytes::new(), false).await
    }
}

impl Withdraw {
    pub async fn run(self) -> Outcome {
        let path = format!("{}?shadow={}", path_of(&self.name)?, self.shadow);
        self.manner.order(Method::DELETE, &path, Bytes::new(), self.shadow).await
    }
}

impl Manner {
    async fn order(self, method: Method, path: &str, body: Bytes, is_shadow: bool) -> Outcome {
        let answer =
            send(self.remote, method, &format!("{path}&dry_run={}", self.dry_run), body).await?;
        if self.json {
            return output::json(&answer).map(|()| Verdict::Yes);
        }
        let (name, nodes, digest) =
            (text(&answer["name"]), items(&answer["nodes"]), &answer["digest"]);
        let (field, wanted) =
            if is_shadow { ("shadow", digest) } else { ("digest", &answer["live"]) };
        let is_left_out = |node: &&Value| {
            if self.dry_run { node["accepts_pushes"] == false } else { node[field] != *wanted }
        };
        let left_out = Vec::from_iter(nodes.iter().filter(is_left_out));
        let others = output::counted(nodes.len() - left_out.len(), "node");
        output::line(match (self.dry_run, is_shadow, wanted.is_null()) {
            (true, ..) if digest.is_null() => "No node objects. Nothing has changed.".to_owned(),
            (true, ..) => format!("No node objects to {}. Nothing has changed.", short(digest)),
            (_, true, true) => format!("{name} has no pushed shadow now."),
            (_, true, false) => format!("{} is shadowing {name} on {others}.", short(digest)),
            (.., true) => {
                format!("{name} is withdrawn, and the policies folder has no module of that name.")
            }
            _ => {
                let source =
                    if answer["pushed"] == true { "pushed" } else { "from the policies folder" };
                format!("{name} is at {} ({source}) on {others}.", short(wanted))
            }
        })?;
        for node in left_out {
            let refuses =
                if node["accepts_pushes"] == false { " does not accept pushes, and" } else { "" };
            output::line(format!("{}{refuses} has {}.", node_named(node), short(&node[field])))?;
        }
        for node in items(&answer["silent"]) {
            output::line(format!(
                "{} is silent. If it comes back, it follows then.",
                node_named(node)
            ))?;
        }
        if is_shadow && digest.is_null() {
            return Ok(Verdict::Yes);
        }
        let when = if is_shadow { " once it is promoted" } else { "" };
        tell_of_cold(
            &serde_json::from_value::<Vec<_>>(answer["cold"].clone())?,
            self.dry_run || is_shadow,
            when,
        )?;
        Ok(Verdict::Yes)
    }
}

fn node_named(node: &Value) -> String {
    format!(
        "Node {} ({} at {})",
        text(&node["id"]),
        text(&node["host"]),
        node["address"].as_str().unwrap_or("no port")
    )
}
