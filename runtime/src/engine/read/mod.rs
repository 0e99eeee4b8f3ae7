//! One cache's reads. Whatever a read names, and whoever loads for it, it takes the `pipeline`.

mod audit;
mod budget;
mod leases;
mod lessor;
mod pipeline;
mod preload;
mod reader;
mod repair;
mod scanner;
#[cfg(test)]
mod tests;

pub use self::leases::Leases;
pub use self::lessor::{Filled, Leased, Lessor};
pub use self::pipeline::{Pipeline, ReadOutcome};
pub use self::preload::Preloader;
pub use self::reader::Reader;
pub use self::repair::keep_whole;
pub use self::scanner::Scanner;
