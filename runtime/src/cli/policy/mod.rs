//! `larder policy`: the author's tools, and shipping.

mod baseline;
mod build;
mod check;
mod explain;
mod history;
mod new;
mod service;
mod ship;
mod simulate;
mod trial;

pub use self::history::summary;
use super::{Outcome, logging};

#[derive(clap::Subcommand)]
pub enum Policy {
    /// Create a crate with a policy and its test
    New(new::New),
    /// Compile a policy, check it, and install it in a policies folder
    Build(build::Build),
    /// List a module's caches and those that would start cold, or say why it would be refused
    Check(check::Check),
    /// Show how a key is stored, and what each hook decides and costs
    Explain(explain::Explain),
    /// Replay a trace through one module, or two side by side
    Simulate(simulate::Simulate),
    /// Put a module in force on every node of a running service, or beside the live one
    Push(ship::Push),
    /// Show what a module's shadow would have decided otherwise
    Report(history::Look),
    /// Put a module's shadow in force
    Promote(ship::Promote),
    /// Put an earlier version of a module in force
    Rollback(ship::Rollback),
    /// Withdraw what was pushed, so that the policies folder's module serves
    Withdraw(ship::Withdraw),
    /// List the versions of a module that have been live, newest first
    History(history::Look),
}

impl Policy {
    pub async fn run(self) -> Outcome {
        // The engine's own errors come back as the command's.
        let filter = std::env::var("LARDER_LOG").unwrap_or_else(|_| "off".to_owned());
        logging::start(&filter, logging::Format::Text)?;
        match self {
            Self::New(new) => new.run(),
            Self::Build(build) => build.run().await,
            Self::Check(check) => check.run().await,
            Self::Explain(explain) => explain.run().await,
            Self::Simulate(simulate) => simulate.run().await,
            Self::Push(push) => push.run().await,
            Self::Report(look) => look.report().await,
            Self::Promote(promote) => promote.run().await,
            Self::Rollback(rollback) => rollback.run().await,
            Self::Withdraw(withdraw) => withdraw.run().await,
            Self::History(look) => look.history().await,
        }
    }
}
