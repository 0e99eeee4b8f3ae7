//! Tests of the whole service, with real compiled policies and real servers on loopback.
//!
//! Most run the engine in this process, so that they can stop its clock, and talk to it over HTTP.
//! Those that need signals, flags or logs run the built program.

#![allow(clippy::unwrap_used, reason = "a failed unwrap is a failed test")]

#[macro_use]
mod support;

mod authoring;
mod batches;
mod changes;
mod client;
mod commands;
mod compatibility;
mod connections;
mod databases;
mod durability;
mod eviction;
mod expiry;
mod faults;
mod http_api;
mod keys;
mod leases;
mod library;
mod limits;
mod loading;
mod manual;
mod misses;
mod model;
mod no_stale_fill;
mod nodes;
mod observability;
mod origins;
mod own_database;
mod program;
mod reloading;
mod resp;
mod sandbox;
mod security;
mod simulation;
