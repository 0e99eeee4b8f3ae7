//! `larder policy explain`.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use super::trial::Settings;
use crate::cli::naming::{self, KeyWords};
use crate::cli::{Misuse, Outcome, Verdict, output};
use crate::config::{Trial, parse_duration};
use crate::engine::{Explanation, Scenario, explain, given};
use crate::model::{Cause, Clock, Error, Facts, Headers, Lifetime, Region, Timestamp};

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
    /// Judge the answer that there is no such value
    #[arg(long, conflicts_with = "value")]
    absent: bool,
    /// When the value comes, in UTC, such as 2030-01-31T23:00:00Z [default: now]
    #[arg(long, value_parser = humantime::parse_rfc3339_weak)]
    time: Option<SystemTime>,
    /// Why the value is judged: load, refresh or write
    #[arg(long, default_value = "load", value_parser = parse_cause)]
    cause: Cause,
    /// The origin's status
    #[arg(long, value_parser = clap::value_parser!(u16).range(100..600))]
    status: Option<u16>,
    /// One of the origin's headers. It may be repeated
    #[arg(long = "header", value_name = "NAME: VALUE", value_parser = parse_header)]
    headers: Vec<(String, String)>,
    /// How long the load took
    #[arg(long, value_parser = parse_duration)]
    took: Option<Duration>,
    /// The value that it would replace
    #[arg(long, allow_negative_numbers = true)]
    previous: Option<String>,
    /// The age of that value
    #[arg(long, default_value = "0s", value_parser = parse_duration)]
    previous_age: Duration,
    /// The lifetime of that value [default: the cache's]
    #[arg(long, value_parser = parse_duration, requires = "previous")]
    previous_lifetime: Option<Duration>,
    /// Use this profile's rules
    #[arg(long)]
    profile: Option<String>,
    /// How many hits the refresh hook is told of
    #[arg(long, default_value_t = 0)]
    hits: u64,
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
        let since_epoch =
            self.time.unwrap_or_else(SystemTime::now).duration_since(SystemTime::UNIX_EPOCH)?;
        let clock = Clock::stopped_at(Timestamp(0) + since_epoch);
        let engine = self.settings.start(&self.module, Trial::default(), clock).await?;
        let mut cache = engine.cache(self.key.name()).map_err(misuse)?;
        if let Some(name) = &self.profile {
            cache = cache.profile(name).map_err(misuse)?;
        }
        let (spec, value) = (&cache.spec, self.value.map(naming::value).transpose()?);
        let parts = self.key.named(&spec.parts)?;
        let lines = self.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
        let lifetime =
            self.previous_lifetime.map_or(cache.settings.expire_after_write, Lifetime::For);
        let scenario = Scenario {
            value: if self.absent { Some(None) } else { value.as_deref().map(Some) },
            cause: self.cause,
            facts: Facts {
                status: self.status,
                headers: Headers::for_cache(spec, lines),
                took: self.took,
            },
            previous: self
                .previous
                .as_ref()
                .map(|text| (text.as_bytes(), self.previous_age, lifetime)),
            age: self.age,
            hits: self.hits,
        };
        let Explanation { key, regions, decisions } =
            explain(&cache, given(&parts).collect(), &scenario).map_err(misuse)?;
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
            let cost = decision.cost.map(|cost| format!(" ({cost:.1?})")).unwrap_or_default();
            vec![decision.hook, decision.verdict + &cost]
        }));
        output::table(&rows, usize::MAX)?;
        if scenario.value.is_none() {
            output::line("\nGive --value to see the hooks that judge one.")?;
        }
        Ok(Verdict::Yes)
    }
}

fn parse_cause(word: &str) -> Result<Cause, &'static str> {
    match word {
        "load" => Ok(Cause::Load),
        "refresh" => Ok(Cause::Refresh),
        "write" => Ok(Cause::Write),
        _ => Err("it is one of load, refresh and write"),
    }
}

fn parse_header(line: &str) -> Result<(String, String), &'static str> {
    let (name, value) = line.split_once(':').ok_or("write it as `Name: value`")?;
    Ok((name.trim().to_owned(), value.to_owned()))
}
