//! `larder policy check`.

use std::path::PathBuf;

use serde_json::{Value, json};

use super::trial::Settings;
use crate::api::http::describe_shape;
use crate::cli::{Outcome, Verdict, output};
use crate::engine::{Cache, Catalog};
use crate::model::{MissPolicy, PartSpec, Role};

#[derive(clap::Args)]
pub struct Check {
    /// The compiled module
    #[arg(value_name = "FILE.wasm")]
    module: PathBuf,
    /// Print each cache's whole shape and settings, as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    settings: Settings,
}

impl Check {
    pub async fn run(self) -> Outcome {
        let engine = self.settings.load(&self.module).await?;
        let catalog = engine.catalog();
        if self.json {
            output::json(
                &json!({"caches": Value::from_iter(catalog.sorted().into_iter().map(|cache| describe_shape(cache)))}),
            )?;
        } else {
            list(&catalog)?;
        }
        Ok(Verdict::Yes)
    }
}

pub fn list(catalog: &Catalog) -> anyhow::Result<()> {
    let head = ["CACHE", "KEY", "VALUE", "PLAN", "HOOKS"].map(String::from).into();
    output::table(
        &Vec::from_iter(
            [head].into_iter().chain(catalog.sorted().into_iter().map(|cache| row(cache))),
        ),
        usize::MAX,
    )
}

fn row(cache: &Cache) -> Vec<String> {
    let spec = &cache.spec;
    let hooks = [
        ("key", spec.parts.iter().any(|part| part.normalized)),
        ("store", spec.hooks.admit),
        ("tags", spec.hooks.tags),
        ("refresh", spec.hooks.refresh),
        ("fallback", spec.miss_policy != MissPolicy::Load),
        ("index", !spec.indexes.is_empty()),
    ];
    let joined =
        |words: Vec<String>| if words.is_empty() { "-".to_owned() } else { words.join(", ") };
    vec![
        spec.name.clone(),
        joined(spec.parts.iter().map(describe).collect()),
        spec.value_kind_name().to_owned(),
        spec.plan_name().to_owned(),
        joined(
            hooks
                .into_iter()
                .filter(|&(_, is_used)| is_used)
                .map(|(name, _)| name.to_owned())
                .collect(),
        ),
    ]
}

fn describe(part: &PartSpec) -> String {
    let role =
        if part.role == Role::Plain { String::new() } else { format!(" ({})", part.role_name()) };
    format!("{}: {}{}{role}", part.name, part.kind_name(), if part.nullable { "?" } else { "" })
}
