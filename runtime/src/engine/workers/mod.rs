//! What a cache does in the background.

mod origin_feed;
mod snapshots;
mod write_behind;

pub use self::origin_feed::FeedCheckpoint;
pub use self::snapshots::Snapshots;
pub use self::write_behind::{ReplayBuffer, SetAside, Signals};
