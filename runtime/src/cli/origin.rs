//! `larder origin prepare` and `remove`.

use anyhow::Context;

use super::sources::Files;
use super::{Outcome, Verdict, logging, output};
use crate::engine::Engine;

#[derive(clap::Subcommand)]
pub enum Origin {
    /// Set up a cache's table, so that `follow = true` reloads just the rows that change, and `write = "behind"` never lands an older write
    Prepare(Table),
    /// Take away all that `prepare` has made for a cache's table: triggers, a publication, its slots, and Larder's own tables
    Remove(Table),
}

#[derive(clap::Args)]
pub struct Table {
    /// The cache whose `origin` names the table
    cache: String,
    /// Print the SQL instead of running it
    #[arg(long)]
    print: bool,
    #[command(flatten)]
    files: Files,
}

impl Origin {
    pub async fn run(self) -> Outcome {
        let is_removal = matches!(self, Self::Remove(_));
        let (Self::Prepare(Table { cache, print, files })
        | Self::Remove(Table { cache, print, files })) = self;
        logging::start("error", logging::Format::Text)?;
        let origin = Engine::origin_of(files.into_sources(), &cache).await?;
        let feed =
            origin.feed().context("only a `table` has a change feed, and this origin is none")?;
        let script = if is_removal { feed.remove(print) } else { feed.prepare(print) }.await?;
        let how_to_follow = format!("Follow it with `follow = true` in `[caches.{cache}]`.");
        let report = match script {
            Some(script) if print => script.sql,
            Some(_) if is_removal => {
                format!("The table of `{cache}` has no change feed, and keeps no versions.\n")
            }
            Some(script) => format!(
                "The table of `{cache}` has a change feed. {how_to_follow}\nWith `write = \"behind\"`, it now refuses a write that is older than one it has had.\n{}",
                String::from_iter(script.notes.into_iter().map(|note| note + "\n"))
            ),
            None if is_removal => format!("The origin of `{cache}` has no set-up to take away.\n"),
            None => format!("The origin of `{cache}` needs no set-up. {how_to_follow}\n"),
        };
        output::bytes(report.as_bytes()).map(|()| Verdict::Yes)
    }
}
