//! One cache's writes.

mod lifetime;
mod own_write;
mod writer;

pub use self::writer::{Update, WriteOptions};
