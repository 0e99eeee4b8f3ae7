//! Tests of the whole service, with real compiled policies and real servers on loopback.
//!
//! Most run the engine in this process, so that they can stop its clock, and talk to it over HTTP.
//! Those that need signals, flags or logs run the built program.

#![allow(clippy::unwrap_used, reason = "a failed unwrap is a failed test")]

#[macro_use]
mod support;

mod batches;
mod changes;
mod databases;
mod durability;
mod eviction;
mod expiry;
mod http_api;
mod keys;
mod leases;
mod library;
mod loading;
mod misses;
mod no_stale_fill;
mod nodes;
mod origins;
mod own_database;
mod program;
mod reloading;
mod sandbox;
