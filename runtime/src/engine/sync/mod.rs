//! Following the change log, and serving it.

mod clock;
mod edits;
mod feed;
mod follow;
mod sweep;

pub use self::clock::follow_system_time;
pub use self::edits::Edits;
pub use self::feed::Feed;
pub use self::follow::Follower;
pub use self::sweep::keep_sweeping;
