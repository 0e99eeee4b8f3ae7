//! The doors to the engine. Each parses, calls the engine, and formats. None has cache logic.

pub mod http;
mod library;

pub mod port;
pub mod resp;

pub use library::{Builder, Larder};
