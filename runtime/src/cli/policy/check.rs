//! `larder policy check`.

use std::path::PathBuf;

use serde_json::{Value, json};

use super::baseline::Baseline;
use super::service::tell_of_cold;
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
    #[command(flatten)]
    baseline: Baseline,
}

impl Check {
    pub async fn run(self) -> Outcome {
        let engine = self.settings.load(&self.module).await?;
        let catalog = engine.catalog();
        let compared = match catalog.policies().next() {
            Some(new) => self.baseline.compare(&self.module, new, &self.settings.config()?).await?,
            None => None,
        };
        if self.json {
            let caches =
                Value::from_iter(catalog.sorted().into_iter().map(|cache| describe_shape(cache)));
            output::json(&json!({"caches": caches, "cold": compared.map(|(_, cold)| cold)}))?;
            return Ok(Verdict::Yes);
        }
        list(&catalog)?;
        if let Some((baseline, cold)) = compared {
            output::line(format!("\nAfter {baseline}:"))?;
            tell_of_cold(&cold, true, "")?;
        }
        Ok(Verdict::Yes)
    }
}

pub fn list(catalog: &Catalog) -> anyhow::Result<()> {
    let rows = catalog.sorted().into_iter().map(|cache| row(cache));
    output::headed(&["CACHE", "KEY", "VALUE", "PLAN", "HOOKS"], rows, usize::MAX)
}

fn row(cache: &Cache) -> Vec<String> {
    let spec = &cache.spec;
    let hooks = [
        ("key", spec.has_key_hooks()),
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
