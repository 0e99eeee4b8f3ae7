//! The service's log, on standard error.

use std::io::{IsTerminal, stderr};

use tracing_subscriber::EnvFilter;

/// At `debug`, these libraries would drown what the service says.
const QUIET: &str =
    "cranelift=warn,regalloc2=warn,wasmtime=warn,wit_=warn,hyper=warn,notify=warn,rustls=warn";

pub fn start(filter: &str) -> anyhow::Result<()> {
    let filter = EnvFilter::try_new(format!("{QUIET},{filter}")).map_err(|error| {
        anyhow::anyhow!("`{filter}` is not a log filter ({error}); try `info` or `debug`")
    })?;
    let colours = stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(stderr)
        .with_ansi(colours)
        .with_target(false)
        .init();
    Ok(())
}
