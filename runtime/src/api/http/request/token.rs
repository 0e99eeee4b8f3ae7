//! `Larder-Token`: a change answers with one, and a read that presents it sees that change on any node.

use http::HeaderName;

use super::Request;
use crate::api::http::headers;
use crate::api::http::problem::Problem;
use crate::api::http::reply::Response;
use crate::model::Position;

pub const TOKEN: HeaderName = HeaderName::from_static("larder-token");

pub fn presented(request: &Request) -> Result<Position, Problem> {
    let mut position = Position::default();
    for token in request.headers().get_all(TOKEN) {
        let parsed = token.to_str().ok().and_then(|text| text.parse().ok());
        let malformed = || {
            Problem::bad_request(
                "`Larder-Token` is not one that Larder gave; send the header as it was received",
            )
        };
        position.advance_to(&parsed.ok_or_else(malformed)?);
    }
    Ok(position)
}

pub fn attach(position: &Position, mut response: Response) -> Response {
    response.headers_mut().insert(TOKEN, headers::of_ascii(position.to_string().as_bytes()));
    response
}
