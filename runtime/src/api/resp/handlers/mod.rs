//! One file for each group of commands.

pub mod counters;
pub mod expiry;
pub mod handshake;
pub mod invalidate;
pub mod leases;
pub mod read;
pub mod scan;
pub mod server;
pub mod set;
pub mod write;
