//! Where a cache's entries are: memory, then Redis.

mod keys;
mod lookup;
mod shared;

pub use self::keys::CURSOR_BITS;
pub use self::lookup::Found;
