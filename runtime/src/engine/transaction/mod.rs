//! Changes as callers make them: at once or in a transaction, and perhaps to several caches.

mod operation;
mod plan;
mod reviser;
mod router;
mod slot;
mod store;
mod targets;
mod transactions;

pub use self::reviser::{Reviser, Sight, Subject};
pub use self::router::ChangeRouter;
pub use self::slot::Slot;
pub use self::targets::owned;
pub use self::transactions::Transactions;
