//! The `larder` program: one file a command.

mod logging;
mod origin;
mod serve;
mod snapshot;
mod sources;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// A cache service whose rules are hot-reloaded WebAssembly policies.
#[derive(Parser)]
#[command(name = "larder", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the service
    Serve(serve::Serve),
    /// Work on a cache's origin
    #[command(subcommand)]
    Origin(origin::Origin),
    /// Save, list or restore a running service's snapshots
    #[command(subcommand)]
    Snapshot(snapshot::Snapshot),
}

pub fn main() -> ExitCode {
    let outcome = match Arguments::parse().command {
        Command::Serve(serve) => serve.run(),
        Command::Origin(origin) => origin.run(),
        Command::Snapshot(snapshot) => snapshot.run(),
    };
    outcome
        .inspect_err(|error| eprintln!("error: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
