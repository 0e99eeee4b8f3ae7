//! `larder policy history` and `report`.

use std::time::Duration;

use serde_json::Value;

use super::service::path_of;
use crate::cli::json::{items, number, short, text};
use crate::cli::remote::Remote;
use crate::cli::{Outcome, Verdict, output};

#[derive(clap::Args)]
pub struct Look {
    /// The module, such as `music`
    name: String,
    /// Print all that the service says of the module, as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    remote: Remote,
}

impl Look {
    pub async fn history(self) -> Outcome {
        self.show(|module| {
            let row = |entry: &Value| {
                let how = text(&entry["how"]).replace('-', " ");
                vec![
                    short(&entry["digest"]),
                    text(&entry["at"]).to_owned(),
                    how,
                    text(&entry["why"]).to_owned(),
                ]
            };
            let rows = items(&module["history"]).iter().map(row);
            output::headed(&["VERSION", "LIVE FROM", "HOW", "WHY"], rows, usize::MAX)
                .map(|()| Verdict::Yes)
        })
        .await
    }

    pub async fn report(self) -> Outcome {
        self.show(|module| match &module["shadow"] {
            Value::Null => {
                let name = text(&module["name"]);
                output::line(format!("{name} has no shadow; push one with `--shadow`"))
                    .map(|()| Verdict::No)
            }
            shadow => report(module, shadow).map(|()| Verdict::Yes),
        })
        .await
    }

    async fn show(self, show: impl FnOnce(&Value) -> Outcome) -> Outcome {
        let module = self.remote.connect()?.look_at(&path_of(&self.name)?).await?;
        if let Some(why) = module["incomplete"].as_str() {
            eprintln!("warning: this is one node's view, as {why}");
        }
        if self.json { output::json(&module).map(|()| Verdict::Yes) } else { show(&module) }
    }
}

/// One line.
pub fn summary(shadow: &Value) -> String {
    let [compared, differed, skipped] =
        ["compared", "differed", "skipped"].map(|name| number(&shadow[name]));
    format!(
        "{differed} of {compared} requests differed ({}), and {skipped} more were skipped",
        output::percent(differed, compared)
    )
}

fn report(module: &Value, shadow: &Value) -> anyhow::Result<()> {
    let (live, candidate) = (short(&shadow["beside"]), short(&shadow["digest"]));
    output::line(format!("{candidate} beside {live}: {}.", summary(shadow)))?;
    let others = items(&module["nodes"]).len().saturating_sub(number(&shadow["nodes"]) as usize);
    if others > 0 {
        output::line(format!(
            "This leaves out {}, where the live version or the shadow is another.",
            output::counted(others, "node")
        ))?;
    }
    output::line("")?;
    let kinds = ["key", "store", "value", "lifetime", "tags", "refresh"].map(|kind| {
        let count = number(&shadow["decisions"][kind]);
        vec![
            kind.to_owned(),
            count.to_string(),
            output::percent(count, number(&shadow["compared"])),
        ]
    });
    output::headed(&["DECISION", "DIFFERED", "SHARE"], kinds, 1)?;
    output::line("")?;
    let costs = ["live", "shadow"].map(|version| {
        let hooks = &shadow[format!("{version}_hooks")];
        let (calls, seconds) =
            (number(&hooks["calls"]), hooks["seconds"].as_f64().unwrap_or_default());
        let each =
            Duration::try_from_secs_f64(seconds / calls as f64).map(|each| format!("{each:.1?}"));
        vec![
            version.to_owned(),
            calls.to_string(),
            number(&hooks["faults"]).to_string(),
            each.unwrap_or("-".to_owned()),
        ]
    });
    output::headed(&["HOOKS", "CALLS", "FAULTS", "EACH"], costs, 1)?;
    if let Some(fault) = shadow["last_fault"].as_str() {
        output::line(format!("\nThe shadow's last fault: {fault}"))?;
    }
    let example = |example: &Value| {
        let [cache, decision, live, shadow] =
            ["cache", "decision", "live", "shadow"].map(|name| text(&example[name]).to_owned());
        vec![cache, example["key"].to_string(), decision, live, shadow]
    };
    if let examples @ [_, ..] = items(&shadow["examples"]) {
        output::line("")?;
        output::headed(
            &["CACHE", "KEY", "DECISION", "LIVE", "SHADOW"],
            examples.iter().map(example),
            usize::MAX,
        )?;
    }
    Ok(())
}
