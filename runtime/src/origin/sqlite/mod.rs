//! SQLite, embedded.

mod database;
mod feed;
mod query;
mod table;
mod values;
mod versions;
mod write;

pub use database::Database;
pub use feed::{PREPARE, script_for};
pub use query::Query;
pub use table::Table;
