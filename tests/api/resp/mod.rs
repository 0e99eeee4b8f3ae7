//! The Redis protocol.

mod clients;
mod commands;
mod pipelines;
