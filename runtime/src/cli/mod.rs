//! The `larder` program: one file a command.

mod allocator;
mod check;
mod demo;
mod fleet;
mod get;
mod invalidate;
mod json;
mod log_queue;
mod logging;
mod naming;
mod origin;
mod output;
mod policy;
mod record;
mod remote;
mod serve;
mod set;
mod snapshot;
mod sources;
mod status;

use std::process::ExitCode;

pub use allocator::Allocator;
use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;

const EXIT_CODES: &str = "\
Exit codes:
  0  yes, or done
  1  no: the value is absent or was not stored, the service is not healthy, or a check failed
  2  the command or the request is wrong
  3  the service cannot be reached, or failed";

/// A cache service whose rules are hot-reloaded WebAssembly policies.
#[derive(Parser)]
#[command(name = "larder", version, after_help = EXIT_CODES)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the service
    Serve(serve::Serve),
    /// Read a value from a running service
    Get(get::Get),
    /// Write a value to a running service
    Set(set::Set),
    /// Invalidate entries in a running service
    Invalidate(invalidate::Invalidate),
    /// Show how a running service, its caches and its nodes are doing
    Status(status::Status),
    /// Record a running service's traffic, for `policy simulate`
    Record(record::Record),
    /// Create, build, try out and ship a policy
    #[command(subcommand)]
    Policy(policy::Policy),
    /// Work on a cache's origin
    #[command(subcommand)]
    Origin(origin::Origin),
    /// Save, list or restore a running service's snapshots
    #[command(subcommand)]
    Snapshot(snapshot::Snapshot),
    /// Print a shell's completions, as in `source <(larder completions bash)`
    Completions { shell: Shell },
}

/// How a command that could be carried out came out.
#[derive(Clone, Copy)]
enum Verdict {
    Yes = 0,
    No = 1,
}

impl From<bool> for Verdict {
    fn from(is_yes: bool) -> Self {
        if is_yes { Self::Yes } else { Self::No }
    }
}

type Outcome = anyhow::Result<Verdict>;

/// Arguments that parse, and still make no sense.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Misuse(String);

/// The service has stopped answering, or what answers is something else.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct NoService(String);

pub fn main() -> ExitCode {
    allocator::configure();
    let _log = logging::DrainOnDrop;
    let outcome = match Arguments::parse().command {
        Command::Serve(serve) => serve.run(),
        Command::Get(get) => block_on(get.run()),
        Command::Set(set) => block_on(set.run()),
        Command::Invalidate(invalidate) => block_on(invalidate.run()),
        Command::Status(status) => block_on(status.run()),
        Command::Record(record) => block_on(record.run()),
        Command::Policy(policy) => block_on(policy.run()),
        Command::Origin(origin) => block_on(origin.run()),
        Command::Snapshot(snapshot) => block_on(snapshot.run()),
        Command::Completions { shell } => complete(shell),
    };
    ExitCode::from(outcome.map_or_else(|error| report(&error), |verdict| verdict as u8))
}

fn block_on(command: impl Future<Output = Outcome>) -> Outcome {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(command)
}

fn complete(shell: Shell) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "larder", &mut script);
    output::bytes(&script).map(|()| Verdict::Yes)
}

fn report(error: &anyhow::Error) -> u8 {
    if error.is::<output::ReaderLeft>() {
        return 0;
    }
    logging::last_words(&format!("error: {error:#}\n"));
    match error.downcast_ref::<larder_client::Error>() {
        Some(error) if error.is_outage() => 3,
        Some(_) => 2,
        None if error.is::<Misuse>() => 2,
        None if error.is::<NoService>() => 3,
        None => 1,
    }
}
