//! `larder origin prepare`.

use super::sources::Files;
use super::{Outcome, Verdict, logging, output};
use crate::engine::Engine;

#[derive(clap::Subcommand)]
pub enum Origin {
    /// Set up a cache's table, so that `follow = true` reloads just the rows that change, and `write = "behind"` never lands an older write
    Prepare {
        /// The cache whose `origin` names the table
        cache: String,
        /// Print the SQL instead of running it
        #[arg(long)]
        print: bool,
        #[command(flatten)]
        files: Files,
    },
}

impl Origin {
    pub async fn run(self) -> Outcome {
        let Self::Prepare { cache, print, files } = self;
        logging::start("error", logging::Format::Text)?;
        let preparing = Engine::prepare_origin(files.into_sources(), cache.clone(), print);
        let report = match preparing.await? {
            Some(script) if print => script,
            Some(_) => format!(
                "The table of `{cache}` has a change feed. Follow it with `follow = true` in `[caches.{cache}]`.\nWith `write = \"behind\"`, it now refuses a write that is older than one it has had.\n"
            ),
            None => format!(
                "The origin of `{cache}` needs no set-up. Follow it with `follow = true` in `[caches.{cache}]`.\n"
            ),
        };
        output::bytes(report.as_bytes()).map(|()| Verdict::Yes)
    }
}
