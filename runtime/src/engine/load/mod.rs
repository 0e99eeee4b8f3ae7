//! One load for each miss.

mod backoff;
mod batch;
mod batch_lead;
mod claim;
mod flight;
mod key_fill;
mod limiter;
mod loader;
mod pending;
mod permit;
mod remote_fill;
mod request;
mod scan_fill;
mod state;
#[cfg(test)]
mod tests;
mod turns;
mod unflushed;

pub use self::batch::load_together;
pub use self::batch_lead::{BatchLead, lead_together};
pub use self::loader::Loader;
pub use self::pending::PendingLoad;
pub use self::permit::{Endpoints, FillPermit, Loadable, Prepared};
pub use self::remote_fill::{fill_list_remotely, fill_remotely};
pub use self::request::Load;
pub use self::scan_fill::ListFillPermit;
pub use self::state::LoadState;
pub use self::turns::Limiters;
