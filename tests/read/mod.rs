//! Reads: keys, loads, expiry and eviction.

mod batches;
mod eviction;
mod expiry;
mod keys;
mod leases;
mod loading;
mod misses;
pub mod no_stale_fill;
mod origins;
