//! `larder policy explain`.

use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Value, json};

use super::trial::Settings;
use crate::cli::naming::{self, KeyWords};
use crate::cli::{Misuse, Outcome, Verdict, output};
use crate::config::parse_duration;
use crate::engine::{Explanation, given};
use crate::model::{Error, Region};

#[derive(clap::Args)]
pub struct Explain {
    /// The compiled module
    #[arg(value_name = "FILE.wasm")]
    module: PathBuf,
    #[command(flatten)]
    key: KeyWords,
    /// A value to judge, or `-` to read it from standard input
    #[arg(long, allow_negative_numbers = true)]
    value: Option<String>,
    /// The age at which the refresh hook sees the value
    #[arg(long, default_value = "0s", value_parser = parse_duration)]
    age: Duration,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    settings: Settings,
}

impl Explain {
    pub async fn run(self) -> Outcome {
        let misuse = |error: Error| Misuse(error.to_string());
        let engine = self.settings.load(&self.module).await?;
        let cache = engine.cache(self.key.name()).map_err(misuse)?;
        let (spec, value) = (&cache.spec, self.value.map(naming::value).transpose()?);
        let parts = self.key.named(&spec.parts)?;
        let Explanation { key, regions, decisions } =
            cache.explain(given(&parts).collect(), value.as_deref(), self.age).map_err(misuse)?;
        let (stored, regions) = (
            format!("{}:{}:{key}", spec.name, spec.layout()),
            Vec::from_iter(regions.iter().map(Region::as_str)),
        );
        if self.json {
            let hooks = decisions.iter().map(|decision| {
                json!({"hook": decision.hook, "decision": decision.verdict, "seconds": decision.cost.map(|cost| cost.as_secs_f64())})
            });
            output::json(
                &json!({"key": spec.spell(&key), "stored_key": stored, "plan": spec.plan_name(), "regions": regions, "hooks": Value::from_iter(hooks)}),
            )?;
            return Ok(Verdict::Yes);
        }
        let facts = [
            ("key", spec.spell(&key)),
            ("stored key", stored),
            ("plan", spec.plan_name().to_owned()),
            ("regions", regions.join(", ")),
        ];
        let mut rows = Vec::from_iter(facts.map(|(name, fact)| vec![name.to_owned(), fact]));
        rows.extend(decisions.into_iter().map(|decision| {
            let cost =
                decision.cost.map_or_else(|| "no hook".to_owned(), |cost| format!("{cost:.1?}"));
            vec![decision.hook, format!("{} ({cost})", decision.verdict)]
        }));
        output::table(&rows, usize::MAX)?;
        if value.is_none() {
            output::line("\nGive --value to see the hooks that judge one.")?;
        }
        Ok(Verdict::Yes)
    }
}
