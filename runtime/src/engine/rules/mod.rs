//! What a cache's policy and settings decide.

mod admission;
mod explain;
mod freshness;
mod naming;

pub use self::admission::Admitted;
pub use self::explain::Explanation;
pub use self::naming::Subject;
