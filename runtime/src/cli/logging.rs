//! The service's log, on standard error.

use std::io::{IsTerminal, Write, stderr};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tracing_subscriber::EnvFilter;

use super::log_queue::LogQueue;

/// At `debug`, these libraries would drown what the service says.
const QUIET: &str = "cranelift=warn,regalloc2=warn,wasmtime=warn,wit_=warn,hyper=warn,notify=warn,rustls=warn,reqwest=warn,opentelemetry=warn";

/// At an exit, a reader of the log is given this long to take the rest.
const TIME_TO_DRAIN: Duration = Duration::from_secs(1);

static QUEUE: OnceLock<Arc<LogQueue>> = OnceLock::new();

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Text,
    /// One object a line
    Json,
}

pub fn start(filter: &str, format: Format) -> anyhow::Result<()> {
    let filter = EnvFilter::try_new(format!("{QUIET},{filter}")).map_err(|error| {
        anyhow::anyhow!("`{filter}` is not a log filter ({error}); try `info` or `debug`")
    })?;
    let colours = stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let queue = LogQueue::start()?;
    _ = QUEUE.set(queue.clone());
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .log_internal_errors(false)
        .with_writer(queue);
    match format {
        Format::Text => log.with_ansi(colours).with_target(false).init(),
        Format::Json => log.json().flatten_event(true).init(),
    }
    // The usual hook writes to standard error, where it could wait for ever.
    std::panic::set_hook(Box::new(|panic| {
        let (place, trace) =
            (panic.location().map(ToString::to_string), std::backtrace::Backtrace::capture());
        let trace = (trace.status() == std::backtrace::BacktraceStatus::Captured)
            .then(|| trace.to_string());
        let what = format!("a bug in Larder: {}", panic.payload_as_str().unwrap_or("a panic"));
        if tracing::enabled!(tracing::Level::ERROR) {
            tracing::error!(place, trace, "{what}");
        } else {
            last_words(&format!(
                "{what}, at {}\n{}",
                place.unwrap_or_default(),
                trace.unwrap_or_default()
            ));
        }
    }));
    Ok(())
}

/// Writes to standard error, after all that has been logged.
pub fn last_words(text: &str) {
    match QUEUE.get() {
        Some(queue) => _ = (&**queue).write_all(text.as_bytes()),
        None => _ = stderr().write_all(text.as_bytes()),
    }
}

/// Waits a little for the log to be written when it is dropped, as the program ends or panics.
pub struct DrainOnDrop;

impl Drop for DrainOnDrop {
    fn drop(&mut self) {
        QUEUE.get().inspect(|queue| queue.drain(TIME_TO_DRAIN));
    }
}
