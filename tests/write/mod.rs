//! Writes and invalidations.

mod changes;
mod own_database;
