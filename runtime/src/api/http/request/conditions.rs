//! `If-Match` and `If-None-Match` on a change. One that cannot be tested is refused, and never ignored.

use http::header::{IF_MATCH, IF_NONE_MATCH};
use http::{HeaderMap, HeaderName, StatusCode};

use crate::api::http::headers;
use crate::api::http::problem::Problem;
use crate::model::{EntityTags, Precondition};

pub fn are_given(headers: &HeaderMap) -> bool {
    headers.contains_key(IF_MATCH) || headers.contains_key(IF_NONE_MATCH)
}

pub fn of(headers: &HeaderMap) -> Result<Option<Precondition>, Problem> {
    let (one_of, none_of) = (tags(headers, IF_MATCH)?, tags(headers, IF_NONE_MATCH)?);
    Ok(are_given(headers).then_some(Precondition { one_of, none_of }))
}

/// For a read, whose `If-None-Match` asks for a 304 instead.
pub fn of_read(headers: &HeaderMap) -> Result<Precondition, Problem> {
    Ok(Precondition { one_of: tags(headers, IF_MATCH)?, none_of: None })
}

pub fn unmet() -> Problem {
    Problem::new(
        StatusCode::PRECONDITION_FAILED,
        "the value is not as `If-Match` or `If-None-Match` asks; read it again",
    )
}

pub fn misplaced() -> Problem {
    Problem::bad_request(
        "only a `PUT` or `DELETE` of one entry, with no lease, takes `If-Match` or `If-None-Match`",
    )
}

/// A tag that Larder cannot have given matches nothing, and nor does a weak one in `If-Match`.
fn tags(headers: &HeaderMap, name: HeaderName) -> Result<Option<EntityTags>, Problem> {
    let mut digests = Vec::new();
    for item in headers::items(headers::lines(headers, &name)).filter(|item| !item.is_empty()) {
        let strong = item.strip_prefix(b"W/").unwrap_or(item);
        match strong {
            b"*" => return Ok(Some(EntityTags::Any)),
            [b'"', ..] | [.., b'"'] if strong != item && name == IF_MATCH => {}
            [b'"', digits @ .., b'"'] if digits.len() == 16 => {
                digests.extend(
                    str::from_utf8(digits)
                        .ok()
                        .and_then(|digits| u64::from_str_radix(digits, 16).ok()),
                );
            }
            [b'"', ..] | [.., b'"'] => {}
            _ => {
                return Err(Problem::bad_request(format!(
                    "`{name}` takes `*`, or `ETag`s as they were received, with their quotes"
                )));
            }
        }
    }
    Ok(headers.contains_key(&name).then_some(EntityTags::Digests(digests)))
}
