//! `larder serve`.

use std::io::Write;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::time::Duration;

use anyhow::Context;
use clap::builder::BoolishValueParser;
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};

use super::logging;
use super::sources::Files;
use crate::api::Larder;
use crate::config::{Sources, parse_address, parse_name, redis_url};

const BACKLOG: u32 = 4096;

/// Flags beat LARDER_* variables, which beat the config file.
#[derive(clap::Args)]
pub struct Serve {
    #[command(flatten)]
    files: Files,
    /// The address of the HTTP API [default: 127.0.0.1:7700]
    #[arg(long, env = "LARDER_LISTEN", value_name = "ADDR", value_parser = parse_address)]
    listen: Option<SocketAddr>,
    /// Share a second tier with other nodes, such as redis://127.0.0.1:6379
    #[arg(long, env = "LARDER_REDIS", value_name = "URL", hide_env_values = true)]
    redis: Option<String>,
    /// The name that service-scoped caches in Redis are private to [default: default]
    #[arg(long, env = "LARDER_SERVICE", value_name = "NAME", value_parser = parse_name)]
    service: Option<String>,
    /// Give the caches that have no origin a sample one, and print requests to try
    #[arg(long, env = "LARDER_DEMO", value_parser = BoolishValueParser::new())]
    demo: bool,
    /// What to log: error, warn, info, debug or trace, or a filter such as `warn,policy=debug`
    #[arg(long, env = "LARDER_LOG", value_name = "FILTER", default_value = "info")]
    log: String,
}

impl Serve {
    pub fn run(self) -> anyhow::Result<()> {
        logging::start(&self.log)?;
        // On one core, handing work between threads only costs.
        let is_one_core =
            std::thread::available_parallelism().is_ok_and(|cores| cores == NonZeroUsize::MIN);
        let mut builder =
            if is_one_core { Builder::new_current_thread() } else { Builder::new_multi_thread() };
        let runtime = builder.enable_all().build().context("cannot start the runtime")?;
        let outcome = runtime.block_on(self.serve());
        runtime.shutdown_timeout(Duration::from_secs(1));
        outcome
    }

    async fn serve(self) -> anyhow::Result<()> {
        let Self { files, listen, redis, service, demo, log: _ } = self;
        let redis = redis.filter(|url| !url.is_empty()).map(|url| redis_url(&url));
        let stop = stop_signal().context("cannot listen for signals")?;
        let mut builder = Larder::builder();
        builder.sources = Sources { listen, service, redis, demo, ..files.into_sources() };
        let larder = builder.start().await?;

        let wanted = larder.engine.config().listen;
        let listener = bind(wanted).with_context(|| {
            format!("cannot listen on {wanted} (choose another with `--listen`)")
        })?;
        let address = listener.local_addr()?;
        tracing::info!("listening on http://{address}");
        if demo {
            // A closed standard output is no reason to stop serving.
            _ = write!(
                std::io::stdout(),
                "{}",
                include_str!("demo.txt").replace("ADDRESS", &address.to_string())
            );
        }
        larder.serve_http(listener, stop).await;
        larder.wind_down().await;
        tracing::info!("stopped");
        Ok(())
    }
}

fn bind(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    // Accepted sockets inherit it, so a client that vanishes gives its place back in the end.
    socket.set_keepalive(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        tracing::info!("stopping once the requests under way are answered");
    })
}
