//! The one path by which writes and invalidations reach the tiers: Redis, then memory.

mod committed;
mod committer;
mod entry_write;
mod journal;
mod open_commits;
mod reach;
mod run;
mod step;
mod targets;
#[cfg(test)]
mod tests;
mod together;

pub use self::committed::Committed;
pub use self::committer::Committer;
pub use self::journal::Notice;
pub use self::reach::Reach;
pub use self::step::{Dependents, Fence, Step, Terms};
pub use self::together::Premise;
