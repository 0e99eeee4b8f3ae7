//! `write = "behind"`: Redis is the master, and any node flushes its writes to the origin.

mod flusher;
mod reconcile;
mod replay;
mod sender;
#[cfg(test)]
mod tests;
mod worker;

pub use self::worker::{Resolution, SetAside, WriteBehind, WriteBehindState};
