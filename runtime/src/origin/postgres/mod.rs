//! PostgreSQL. The server itself turns rows into JSON and back, so no type loses anything.

mod feed;
mod pool;
mod query;
mod table;
mod versions;
mod write;

pub use pool::Pools;
pub use query::Query;
pub use table::Table;
