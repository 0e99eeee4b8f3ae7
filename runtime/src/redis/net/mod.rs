//! Reaching Redis: finding its servers, connecting to them, and knowing when a connection has failed.

mod connection;
mod dialer;
mod link;
mod server_clock;
mod topology;

pub use connection::Connection;
pub use dialer::Server;
pub use link::{Link, Patience, Session, explain, is_redirect};
pub use topology::{SLOTS, Topology, slot_of};
