//! Snapshots: saving them on a schedule, and restoring them.

mod lock;
mod restore;
mod save;
mod snapshotter;
mod status;

pub use self::restore::Restorer;
pub use self::snapshotter::{SnapshotState, Snapshotter};
