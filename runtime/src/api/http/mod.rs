//! The HTTP API.

mod batch;
mod body;
mod entry;
mod headers;
mod inspect;
mod invalidate;
mod json;
mod lease;
mod problem;
mod query;
mod reply;
mod router;
mod server;

pub use server::serve;

type Request = http::Request<hyper::body::Incoming>;
type Response = http::Response<http_body_util::Full<bytes::Bytes>>;
type Reply = Result<Response, problem::Problem>;
