//! The HTTP API.

mod access;
mod batch;
mod body;
mod changes;
mod console;
mod describe;
mod durability;
mod entry;
mod headers;
mod inspect;
mod invalidate;
mod items;
mod json;
mod lease;
mod list;
mod manner;
mod metrics;
mod openapi;
mod problem;
mod query;
mod reply;
mod route;
mod router;
mod routes;
mod server;
mod token;
mod trace;
mod transaction;

use std::convert::Infallible;

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{Either, Full};

pub use describe::describe_shape;
pub use invalidate::read_target;
pub use server::serve;

type Request = http::Request<hyper::body::Incoming>;
type Response = http::Response<Either<Full<Bytes>, UnsyncBoxBody<Bytes, Infallible>>>;
type Reply = Result<Response, problem::Problem>;
