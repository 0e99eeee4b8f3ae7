//! What a response's status and headers mean, by RFC 9110.

use std::time::{Duration, SystemTime};

use http::header::{DATE, LOCATION, RETRY_AFTER};
use http::{HeaderMap, Method, Response, StatusCode};

use crate::origin::Fault;

/// For a status that is no answer to the request.
pub fn fault_of(status: StatusCode) -> Fault {
    match status.as_u16() {
        400 | 409 | 411..=415 | 422 | 428 | 451 => Fault::Rejected,
        401 | 403 | 405 | 407 | 501 | 505 => Fault::Misconfigured,
        300..=499 => Fault::Failed,
        _ => Fault::Uncertain,
    }
}

/// In seconds, or as a date by the origin's own clock.
pub fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    let date = |text| httpdate::parse_http_date(text).ok();
    let now =
        headers.get(DATE).and_then(|now| date(now.to_str().ok()?)).unwrap_or_else(SystemTime::now);
    text.parse().map(Duration::from_secs).ok().or_else(|| date(text)?.duration_since(now).ok())
}

/// Where this request is to be made again, if that is on the same server. Its headers may hold secrets, so it goes to no other.
pub fn redirect<B>(
    response: &Response<B>,
    method: &Method,
    server: &str,
    url: &str,
) -> Option<String> {
    // To a change, 303 says that it is made.
    let is_moved = matches!(response.status().as_u16(), 301 | 302 | 307 | 308)
        || response.status() == StatusCode::SEE_OTHER && method == Method::GET;
    let location = response.headers().get(LOCATION).filter(|_| is_moved)?.to_str().ok()?;
    let location = location.split('#').next().unwrap_or_default();
    let (scheme, _) = server.split_once("//")?;
    let path = url.strip_prefix(server)?.split('?').next().unwrap_or_default();
    let has_scheme = location.split(['/', '?']).next().is_some_and(|first| first.contains(':'));
    let target = match location.as_bytes() {
        _ if has_scheme => location.to_owned(),
        [b'/', b'/', ..] => format!("{scheme}{location}"),
        [b'/', ..] => format!("{server}{location}"),
        [b'?', ..] | [] => format!("{server}{path}{location}"),
        _ => {
            format!("{server}{}/{location}", path.rsplit_once('/').map_or("", |(folder, _)| folder))
        }
    };
    let (start, rest) = target.split_at_checked(server.len())?;
    let is_same_server =
        start.eq_ignore_ascii_case(server) && (rest.is_empty() || rest.starts_with(['/', '?']));
    is_same_server.then(|| format!("{server}{}", without_dot_segments(rest)))
}

fn without_dot_segments(target: &str) -> String {
    let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
    let mut segments = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => _ = segments.pop(),
            _ => segments.push(segment),
        }
    }
    if path.ends_with("/.") || path.ends_with("/..") {
        segments.push("");
    }
    format!("/{}{query}", segments.join("/"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_redirect_is_followed_on_its_own_server_alone() {
        for (location, target) in [
            ("/b?c=d#e", Some("http://h:1/b?c=d")),
            ("../b", Some("http://h:1/b")),
            (".", Some("http://h:1/a/")),
            ("b/c/..", Some("http://h:1/a/b/")),
            ("?v=2", Some("http://h:1/a/7?v=2")),
            ("HTTP://H:1", Some("http://h:1/")),
            ("//h:1/b", Some("http://h:1/b")),
            ("http://h:10/b", None),
            ("http://h:1@other/b", None),
            ("//other/b", None),
            ("https://h:1/b", None),
        ] {
            let response =
                Response::builder().status(302).header(LOCATION, location).body(()).unwrap();
            assert_eq!(
                redirect(&response, &Method::GET, "http://h:1", "http://h:1/a/7?v=1").as_deref(),
                target
            );
        }
    }
}
