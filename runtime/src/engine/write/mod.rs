//! One cache's writes.

mod options;
mod own_write;
mod writer;

pub use self::options::WriteOptions;
pub use self::own_write::OwnWrite;
pub use self::writer::{Overlap, Update, Writer, circumstances};
