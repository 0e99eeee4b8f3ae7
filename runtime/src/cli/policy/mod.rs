//! `larder policy`: the author's tools.

mod build;
mod check;
mod explain;
mod new;
mod simulate;
mod trial;

use super::{Outcome, logging};

#[derive(clap::Subcommand)]
pub enum Policy {
    /// Create a crate with a policy and its test
    New(new::New),
    /// Compile a policy, check it, and install it in a policies folder
    Build(build::Build),
    /// List a module's caches, or say why it would be refused
    Check(check::Check),
    /// Show how a key is stored, and what each hook decides and costs
    Explain(explain::Explain),
    /// Replay a trace through one module, or two side by side
    Simulate(simulate::Simulate),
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
        }
    }
}
