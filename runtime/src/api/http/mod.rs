//! The HTTP API. Imports run from `server` through `routes` and `handlers` to the helpers.

mod answer;
mod connection;
mod describe;
mod exchange;
mod handlers;
mod head;
mod headers;
mod hit;

mod listing;
mod problem;
mod reply;
mod request;
mod route;
mod router;
mod routes;
mod row;
mod server;
mod service;
mod target;

pub use describe::describe_shape;
pub use server::serve;
pub use target::read_target;
