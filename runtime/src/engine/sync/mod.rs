//! Following the change log, and serving it.

mod feed;
mod follow;
mod sweep;

pub use self::feed::{Feed, Notice};
pub use self::follow::start_following;
pub use self::sweep::keep_sweeping;
