//! Changes as callers make them: at once or in a transaction, and perhaps to several caches.

mod operation;
mod plan;
mod router;
mod store;
mod targets;
mod transactions;

pub use self::router::ChangeRouter;
pub use self::targets::owned;
pub use self::transactions::Transactions;
