//! `larder policy simulate`.

mod plot;
mod progress;
mod replay;
mod trace;

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use serde_json::{Value, json};

use self::replay::{Replay, Tally};
use self::trace::Trace;
use super::trial::Settings;
use crate::cli::{Outcome, Verdict, naming, output};
use crate::config::{Trial, parse_duration};
use crate::model::Clock;

const POINTS: u32 = 10;

/// It runs the real engine on a simulated clock, against an origin that answers at once.
#[derive(clap::Args)]
pub struct Simulate {
    /// The compiled module, and perhaps another to compare it with
    #[arg(value_name = "FILE.wasm", num_args = 1..=2, required = true)]
    modules: Vec<PathBuf>,
    /// A file with one key a line, or one from `larder record`
    #[arg(long, value_name = "FILE")]
    trace: PathBuf,
    /// The cache that a file of keys is for. With a recorded trace, the only one to replay
    #[arg(long)]
    cache: Option<String>,
    /// Bound each cache to this many entries
    #[arg(long, value_name = "COUNT")]
    entries: Option<NonZeroUsize>,
    /// The time from one line to the next, in a file of keys
    #[arg(long, default_value = "1ms", value_parser = parse_duration)]
    interval: Duration,
    /// What the origin answers where the trace does not say, or `-` to read it from standard input
    #[arg(long)]
    value: Option<String>,
    /// Also plot the hit ratio against the number of entries: in the terminal, or to an SVG file
    #[arg(long, value_name = "FILE.svg", num_args = 0..=1, default_missing_value = "-")]
    plot: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    settings: Settings,
}

/// One module's results.
pub struct Outcomes {
    name: String,
    tally: Tally,
    by_size: Vec<(NonZeroUsize, Tally)>,
}

impl Simulate {
    pub async fn run(self) -> Outcome {
        let trace = Trace::read(&self.trace, self.cache.as_deref(), self.interval)
            .with_context(|| self.trace.display().to_string())?;
        let value = self.value.clone().map(naming::value).transpose()?;
        let mut results = Vec::new();
        for module in &self.modules {
            let replay =
                async |entries| self.replay(module, entries, &trace, value.as_deref()).await;
            let (tally, mut by_size) = (replay(self.entries).await?, Vec::new());
            for size in sizes(results.first().map_or(&tally, |first: &Outcomes| &first.tally).keys)
                .filter(|_| self.plot.is_some())
            {
                by_size.push((size, replay(Some(size)).await?));
            }
            results.push(Outcomes { name: module.display().to_string(), tally, by_size });
        }
        if trace.lost > 0 {
            eprintln!("warning: the recorder lost {} lines of this trace", trace.lost);
        }
        if self.json { print_json(&results) } else { print_table(&results) }?;
        match &self.plot {
            Some(file) if file != Path::new("-") => std::fs::write(file, plot::svg(&results))
                .with_context(|| format!("cannot write {}", file.display()))?,
            Some(_) if !self.json => plot::bars(&results)?,
            _ => {}
        }
        Ok(Verdict::Yes)
    }

    async fn replay(
        &self,
        module: &Path,
        max_entries: Option<NonZeroUsize>,
        trace: &Trace,
        value: Option<&[u8]>,
    ) -> anyhow::Result<Tally> {
        let clock = trace.began.map_or_else(Clock::stopped, Clock::stopped_at);
        let engine = self.settings.start(module, Trial { max_entries }, clock.clone()).await?;
        let label = format!(
            "{}{}",
            module.display(),
            max_entries.map(|count| format!(", {count} entries")).unwrap_or_default()
        );
        Replay::new(&engine, clock, self.cache.as_deref(), value)
            .run(trace, &label)
            .await
            .with_context(|| self.trace.display().to_string())
    }
}

/// Doubling, up to room for every key.
fn sizes(keys: u64) -> impl Iterator<Item = NonZeroUsize> {
    (0..POINTS).rev().filter_map(move |halvings| {
        NonZeroUsize::new((keys as usize).next_power_of_two() >> halvings)
    })
}

fn print_table(results: &[Outcomes]) -> anyhow::Result<()> {
    let row = |title: &str, cell: &dyn Fn(&Outcomes) -> String| {
        Vec::from_iter([title.to_owned()].into_iter().chain(results.iter().map(cell)))
    };
    let count =
        |title, count: fn(&Tally) -> u64| row(title, &|result| count(&result.tally).to_string());
    let mut rows = vec![
        row("", &|result| result.name.clone()),
        count("reads", |tally| tally.reads),
        count("keys", |tally| tally.keys),
        row("hit ratio", &|result| output::percent(result.tally.hits, result.tally.reads)),
        count("origin loads", |tally| tally.loads),
        count("stale answers", |tally| tally.stale),
    ];
    if results.iter().any(|result| result.tally.origin_seconds > 0.0) {
        rows.push(row("origin's time", &|result| format!("{:.3} s", result.tally.origin_seconds)));
        rows.push(row("origin's time saved", &|result| {
            format!("{:.3} s", result.tally.saved_seconds)
        }));
    }
    let rare = [
        count("fallbacks", |tally| tally.fallbacks),
        count("hook faults", |tally| tally.hook_faults),
        count("refused lines", |tally| tally.refused),
    ];
    rows.extend(rare.into_iter().filter(|row| row[1..].iter().any(|cell| cell != "0")));
    output::table(&rows, 1)
}

fn print_json(results: &[Outcomes]) -> anyhow::Result<()> {
    let describe = |(name, value): (&str, Value), tally: &Tally| {
        let mut described = json!(tally);
        (described[name], described["hit_ratio"]) = (value, tally.hit_ratio().into());
        described
    };
    output::json(&Value::from_iter(results.iter().map(|Outcomes { name, tally, by_size }| {
        let mut described = describe(("module", json!(name)), tally);
        described["by_size"] =
            by_size.iter().map(|(size, tally)| describe(("entries", json!(size)), tally)).collect();
        described
    })))
}
