//! What a cache does in the background.

mod origin_feed;
mod snapshots;
mod write_behind;

pub use self::origin_feed::Mirror;
pub use self::snapshots::Snapshots;
pub use self::write_behind::{Custody, SetAside, Signals};
