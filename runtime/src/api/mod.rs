//! The doors to the engine. Each parses, calls the engine, and formats. None has cache logic.

mod builder;
mod collections;
pub mod http;
mod library;
mod loading;
pub mod port;
pub mod resp;

pub use builder::Builder;
pub use library::Larder;
