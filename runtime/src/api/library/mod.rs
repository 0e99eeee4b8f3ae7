//! The engine as a Rust library, with the key types of the policies.

mod builder;
mod changes;
mod larder;
mod lists;
mod loading;
mod values;

pub use self::builder::Builder;
pub use self::larder::Larder;
