//! `larder get`.

use std::io::{IsTerminal, stdout};

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::header::{AGE, CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method, Response};
use larder_client::wire;
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};

use super::naming::KeyWords;
use super::remote::Remote;
use super::{Outcome, output};

#[derive(clap::Args)]
pub struct Get {
    #[command(flatten)]
    key: KeyWords,
    /// Look only in the cache, and load nothing
    #[arg(long)]
    cached: bool,
    /// Print the value with its source and age, as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Serialize)]
struct Report<'a> {
    found: bool,
    cache_status: Option<&'a str>,
    age_seconds: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value_base64: Option<String>,
}

impl Get {
    pub async fn run(self) -> Outcome {
        let service = self.remote.connect()?;
        let path = wire::path(self.key.name(), "entry", &service.name_parts(&self.key).await?);
        let headers = HeaderMap::from_iter(
            self.cached.then(|| (CACHE_CONTROL, HeaderValue::from_static("only-if-cached"))),
        );
        let response = service.0.send(Method::GET, &path, headers, Bytes::new()).await?;
        let is_absent =
            !response.status().is_success() && response.headers().contains_key("cache-status");
        let response = if is_absent { response } else { wire::success(response)? };
        if self.json {
            output::json(&report(&response))?;
        } else if is_absent {
            if let Err(why) = wire::success(response) {
                eprintln!("{why}");
            }
        } else {
            output::bytes(response.body())?;
            // A pipe gets the value byte for byte.
            output::bytes(if stdout().is_terminal() { b"\n" } else { b"" })?;
        }
        Ok((!is_absent).into())
    }
}

fn report(response: &Response<Bytes>) -> Report<'_> {
    let header = |name: &str| response.headers().get(name)?.to_str().ok();
    let bytes = response.status().is_success().then(|| response.body());
    let value = bytes.and_then(|bytes| str::from_utf8(bytes).ok()).and_then(|text| {
        match header(CONTENT_TYPE.as_str()) {
            Some("application/json") => RawValue::from_string(text.to_owned()).ok(),
            _ => to_raw_value(text).ok(),
        }
    });
    Report {
        found: bytes.is_some(),
        cache_status: header("cache-status"),
        age_seconds: header(AGE.as_str()).and_then(|age| age.parse().ok()),
        value_base64: bytes.filter(|_| value.is_none()).map(|bytes| BASE64_STANDARD.encode(bytes)),
        value,
    }
}
