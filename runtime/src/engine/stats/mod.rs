//! What a cache counts and records.

mod counters;
mod histogram;
mod recorder;

pub use self::counters::{Counters, Event};
pub use self::histogram::{BOUNDS, Histogram, Stopwatch};
pub use self::recorder::{Recorded, Recorder, Recording, Traffic};
