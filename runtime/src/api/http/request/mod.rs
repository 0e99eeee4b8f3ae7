//! Reading the parts of a request.

pub mod access;
pub mod body;
pub mod conditions;
pub mod facts;
pub mod framing;
pub mod items;
pub mod json;
pub mod leases;
pub mod marks;
pub mod options;
pub mod query;
pub mod token;
pub mod values;

/// A request whose body is still to be read.
pub type Request = http::Request<hyper::body::Incoming>;
