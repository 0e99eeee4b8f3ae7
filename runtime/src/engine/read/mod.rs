//! One cache's reads.

mod audit;
mod batch;
mod index;
mod lease;
mod list;
mod preload;
mod reader;

pub use self::lease::{Leased, Leases};
pub use self::list::{ListOutcome, Listing, WORK_PER_ROW};
pub use self::reader::ReadOutcome;
