//! The HTTP API. Imports run from `server` through `routes` and `handlers` to the helpers.

mod answer;
mod connection;
mod describe;
mod exchange;
mod handlers;
mod head;
mod headers;
mod hit;
mod items;
mod listing;
mod problem;
mod reply;
mod request;
mod route;
mod router;
mod routes;
mod server;
mod service;
mod target;

pub use describe::describe_shape;
pub use handlers::invalidate::read_target;
pub use server::serve;
