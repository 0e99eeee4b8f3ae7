//! `larder set`.

use http::Method;
use larder_client::wire;

use super::json::text;
use super::naming::{self, KeyWords, parse_part};
use super::remote::Remote;
use super::{Misuse, Outcome, output};

#[derive(clap::Args)]
#[command(override_usage = "larder set [OPTIONS] <CACHE> [PART=TEXT]... <VALUE>")]
pub struct Set {
    /// The cache's name, or a whole key such as `song:7`
    cache: String,
    /// The key's parts, such as `id=7`, and then the value, or `-` to read it from standard input
    #[arg(required = true, value_name = "VALUE", allow_negative_numbers = true)]
    words: Vec<String>,
    /// Print the service's reply, as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    remote: Remote,
}

impl Set {
    pub async fn run(mut self) -> Outcome {
        let value = naming::value(self.words.pop().unwrap_or_default())?;
        let parts = self.words.iter().map(|word| parse_part(word)).collect::<Result<_, _>>();
        let parts =
            parts.map_err(|why| Misuse(format!("{why}; a value with spaces needs quotes")))?;
        let (key, service) = (KeyWords { cache: self.cache, parts }, self.remote.connect()?);
        let path = wire::path(key.name(), "entry", &service.name_parts(&key).await?);
        let reply = service.ask(Method::PUT, &path, value.into()).await?;
        let is_stored = reply["stored"] == true;
        match (self.json, is_stored) {
            (true, _) => output::json(&reply)?,
            (false, true) => output::line("stored")?,
            (false, false) => output::line(format!("not stored: {}", text(&reply["reason"])))?,
        }
        Ok(is_stored.into())
    }
}
