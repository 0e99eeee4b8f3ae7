//! One load for each miss.

mod claim;
mod fill;
mod flight;
mod gather;
mod key_locks;
mod limiter;
mod list_fill;
mod loader;
mod prepare;

pub use self::fill::FillPermit;
pub use self::flight::{FlightRole, Flights, Leader};
pub use self::gather::RowCollector;
pub use self::key_locks::{KeyLock, KeyLocks};
pub use self::limiter::LoadLimiter;
pub use self::list_fill::ListFillPermit;
pub use self::loader::{Load, may_store};
pub use self::prepare::Prepared;
