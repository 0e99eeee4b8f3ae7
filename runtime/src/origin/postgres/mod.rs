//! PostgreSQL. The server itself turns rows into JSON and back, so no type loses anything.

mod catalog;
mod errors;
mod feed;
mod parameters;
mod pool;
mod query;
mod table;
mod url;
mod versions;
mod write;

pub use pool::Databases;
pub use query::Query;
pub use table::Table;
