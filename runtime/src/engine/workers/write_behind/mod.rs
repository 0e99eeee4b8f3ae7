//! `write = "behind"`: Redis is the master, and any node flushes its writes to the origin.

mod flush;
mod operator;
mod reconcile;
mod replay;
mod sender;
#[cfg(test)]
mod tests;

pub use self::operator::{Resolution, SetAside, WriteBehind, WriteBehindState};
