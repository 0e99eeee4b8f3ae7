//! Building the next catalog.

mod active_modules;
mod connections;
mod reloader;
mod report;
mod spellings;
mod validation;

pub use self::reloader::{Reloader, ReloaderHandle};
