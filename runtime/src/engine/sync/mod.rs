//! Following the change log, and serving it.

mod feed;
mod follow;
mod sweep;

pub use self::feed::Feed;
pub use self::follow::Follower;
pub use self::sweep::keep_sweeping;
