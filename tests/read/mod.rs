//! Reads: keys, loads, expiry and eviction.

mod batch_leases;
mod batches;
mod bounds;
mod every_path;
mod eviction;
mod expiry;
mod keys;
mod leases;
mod loading;
mod memory;
mod misses;
pub mod no_stale_fill;
mod origins;
mod sparing;
mod ways;
