//! Reaching Redis: finding its servers, connecting to them, and knowing when a connection has failed.

mod connection;
mod dialer;
mod link;
mod reply;
mod server_clock;
mod slot;
mod slot_ranges;
mod topology;

pub use connection::Connection;
pub use dialer::Server;
pub use link::{Link, Patience, Session, explain, is_redirect};
pub use reply::{parse_serial, text};
pub use slot::{SLOTS, slot_of};
pub use topology::Topology;
