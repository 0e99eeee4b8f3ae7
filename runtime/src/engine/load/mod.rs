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

pub use self::fill::Duty;
pub use self::flight::{Boarding, Flights, Lead};
pub use self::gather::Gathering;
pub use self::key_locks::{Seat, Seats};
pub use self::limiter::{Gate, Urgency};
pub use self::list_fill::ListDuty;
pub use self::loader::{Load, may_store};
pub use self::prepare::Prepared;
