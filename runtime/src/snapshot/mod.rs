//! Snapshots as they are stored. `docs/durability.md` describes the format.

mod archive;
mod changes;
mod chunk;
mod folder;
#[cfg(feature = "s3")]
mod s3;
mod store;

pub use archive::{Archive, Manifest, Writer};
pub use changes::Outdated;
pub use chunk::{Chunk, Saved};
pub use store::{SnapshotStore, Stores};
