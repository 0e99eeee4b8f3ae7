//! The HTTP API.

mod batch;
mod body;
mod changes;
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
mod problem;
mod query;
mod reply;
mod router;
mod server;
mod token;

use std::convert::Infallible;

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{Either, Full};

pub use server::serve;

type Request = http::Request<hyper::body::Incoming>;
type Response = http::Response<Either<Full<Bytes>, UnsyncBoxBody<Bytes, Infallible>>>;
type Reply = Result<Response, problem::Problem>;
