//! `larder record`.

use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;
use http::{HeaderMap, Method};
use http_body_util::BodyExt;
use larder_client::wire;

use super::remote::Remote;
use super::{NoService, Outcome, Verdict, output};
use crate::config::parse_duration;

/// The trace goes to standard output, until Ctrl-C or the end of --duration.
#[derive(clap::Args)]
pub struct Record {
    /// How long to record, such as 10m
    #[arg(long, value_parser = parse_duration)]
    duration: Option<Duration>,
    /// Record only the sizes of values. Keys are still recorded
    #[arg(long)]
    no_values: bool,
    #[command(flatten)]
    remote: Remote,
}

impl Record {
    pub async fn run(self) -> Outcome {
        let transport = self.remote.connect()?.0;
        let duration =
            self.duration.map(|duration| format!("&duration={}ms", duration.as_millis()));
        let path = format!("/v1/trace?values={}{}", !self.no_values, duration.unwrap_or_default());
        let mut response =
            transport.open(Method::GET, &path, HeaderMap::new(), Bytes::new()).await?;
        if !response.status().is_success() {
            return Ok(wire::success(transport.collect(response).await?).map(|_| Verdict::No)?);
        }
        eprintln!("Recording the traffic of {}", transport.url);
        // Only whole lines are written, so that Ctrl-C leaves a trace that can be read.
        let mut pending = Vec::new();
        while let Some(frame) = response.frame().await {
            pending.extend(
                frame
                    .with_context(|| NoService("the trace broke off".to_owned()))?
                    .into_data()
                    .unwrap_or_default(),
            );
            let whole = pending.iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last + 1);
            output::bytes(pending.drain(..whole).as_slice())?;
        }
        Ok(Verdict::Yes)
    }
}
