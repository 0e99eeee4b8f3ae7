//! Keys and values on the command line.

use std::io::{Read, stdin};

use larder_sdk::NamedParts;

use super::Misuse;
use crate::engine::owned;
use crate::model::{PartSpec, Spelling};

/// `song id=7` or, as on the Redis port, `song:7`.
#[derive(clap::Args)]
pub struct KeyWords {
    /// The cache's name, or a whole key such as `song:7`
    pub cache: String,
    /// The key's parts, such as `id=7`
    #[arg(value_name = "PART=TEXT", value_parser = parse_part)]
    pub parts: Vec<Part>,
}

pub type Part = (String, Option<String>);

pub fn parse_part(word: &str) -> Result<Part, String> {
    let (name, text) = word.split_once('=').ok_or("a part is written NAME=TEXT, such as `id=7`")?;
    Ok((name.to_owned(), Some(text.to_owned())))
}

impl KeyWords {
    pub fn name(&self) -> &str {
        Spelling::split(&self.cache).0
    }

    /// Whether it has parts that only the cache's declaration can name.
    pub fn is_in_order(&self) -> bool {
        matches!(Spelling::split(&self.cache).1, Spelling::InOrder(Some(_)))
    }

    pub fn named(&self, declared: &[PartSpec]) -> anyhow::Result<NamedParts> {
        let spelled = Spelling::split(&self.cache)
            .1
            .parts(declared)
            .map_err(|error| Misuse(error.to_string()))?;
        Ok(owned(spelled).into_iter().chain(self.parts.clone()).collect())
    }
}

/// The text itself or, for `-`, all of standard input.
pub fn value(text: String) -> anyhow::Result<Vec<u8>> {
    let mut bytes = text.into_bytes();
    if bytes == b"-" {
        bytes.clear();
        stdin().read_to_end(&mut bytes)?;
    }
    Ok(bytes)
}
