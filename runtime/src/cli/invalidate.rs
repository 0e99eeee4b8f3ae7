//! `larder invalidate`.

use http::Method;
use larder_client::wire;
use larder_sdk::{Selector, Target};

use super::naming::{KeyWords, Part, parse_part};
use super::remote::Remote;
use super::{Misuse, Outcome, Verdict, output};

#[derive(clap::Args)]
pub struct Invalidate {
    /// The cache's name, or a whole key such as `song:7`
    #[arg(required_unless_present = "tag")]
    cache: Option<String>,
    /// The parts of the entry's key, such as `id=7`, or with --partition those of its partition
    #[arg(value_name = "PART=TEXT", value_parser = parse_part)]
    parts: Vec<Part>,
    /// A whole partition
    #[arg(long, requires = "cache")]
    partition: bool,
    /// Only the partition's entries that have this matchable part
    #[arg(long, value_name = "PART=TEXT", value_parser = parse_part, requires = "cache")]
    matching: Vec<Part>,
    /// The whole cache
    #[arg(long, requires = "cache", conflicts_with_all = ["parts", "partition", "matching"])]
    all: bool,
    /// The entries with this tag, in every cache
    #[arg(long, conflicts_with = "cache")]
    tag: Vec<String>,
    /// Force a reload, but keep the values as stand-ins for a failure
    #[arg(long)]
    soft: bool,
    /// Print the service's reply, as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    remote: Remote,
}

impl Invalidate {
    pub async fn run(self) -> Outcome {
        let service = self.remote.connect()?;
        let mut targets = Vec::from_iter(self.tag.into_iter().map(Target::tag));
        if let Some(cache) = self.cache {
            let words = KeyWords { cache, parts: self.parts };
            let (cache, key) = (words.name().to_owned(), service.name_parts(&words).await?);
            targets.push(Target::from(
                match (self.all, self.partition || !self.matching.is_empty()) {
                    (true, _) if !key.is_empty() => {
                        Err(Misuse("`--all` takes a cache's name, with no key".to_owned()))?
                    }
                    (true, _) => Selector::All { cache },
                    (_, true) => {
                        Selector::Partition { cache, partition: key, matching: self.matching }
                    }
                    _ => Selector::Entry { cache, key },
                },
            ));
        }
        let targets = Vec::from_iter(
            targets.into_iter().map(|target| if self.soft { target.soft() } else { target }),
        );
        let reply = service.ask(Method::POST, "/v1/invalidate", wire::targets(&targets)?).await?;
        if self.json { output::json(&reply) } else { output::line("invalidated") }?;
        Ok(Verdict::Yes)
    }
}
