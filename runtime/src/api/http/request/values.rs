//! The value of a header or of a parameter.

use http::HeaderMap;

use crate::api::http::problem::Problem;

/// The same in a header and in a query.
pub fn flag(text: &str) -> Result<bool, String> {
    match &*text.to_ascii_lowercase() {
        "true" | "1" => Ok(true),
        "false" | "0" => Ok(false),
        _ => Err("it must be `true` or `false`".to_owned()),
    }
}

pub fn header<T>(
    headers: &HeaderMap,
    name: &str,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<Option<T>, Problem> {
    let parsed =
        headers.get(name).map(|value| parse(String::from_utf8_lossy(value.as_bytes()).trim()));
    parsed.transpose().map_err(|why| Problem::bad_request(format!("bad `{name}`: {why}")))
}
