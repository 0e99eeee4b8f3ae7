//! One cache's writes.

mod judge;
mod options;
mod own_write;
mod through;
mod update;
mod writer;

pub use self::judge::circumstances;
pub use self::options::WriteOptions;
pub use self::own_write::OwnWrite;
pub use self::update::Update;
pub use self::writer::{Overlap, Writer};
