//! The URL of an HTTP origin.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use percent_encoding::{
    AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode,
};

/// All but the unreserved characters of RFC 3986.
const NOT_TEXT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// What an operator may type in a URL that cannot be sent as it is.
const NOT_URL: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

/// A URL with `{part}` placeholders in its path and query.
#[derive(Clone, PartialEq)]
pub struct UrlTemplate {
    /// Scheme, host and port.
    server: String,
    /// `user:password`, decoded.
    credentials: Option<Vec<u8>>,
    /// The path, split at each `/`.
    segments: Vec<Vec<Piece>>,
    parameters: Vec<Vec<Piece>>,
}

#[derive(Clone, PartialEq)]
enum Piece {
    Literal(String),
    Part(String),
}

impl UrlTemplate {
    pub fn server(&self) -> &str {
        &self.server
    }

    pub fn credentials(&self) -> Option<&[u8]> {
        self.credentials.as_deref()
    }

    pub fn placeholders(&self) -> impl Iterator<Item = &str> {
        self.segments.iter().chain(&self.parameters).flatten().filter_map(|piece| match piece {
            Piece::Part(name) => Some(name.as_str()),
            Piece::Literal(_) => None,
        })
    }

    /// What seems to be wrong with it as the origin of keys with these parts. It completes "the origin …".
    pub fn slip(&self, parts: &[&str]) -> Option<String> {
        let mut missing =
            parts.iter().filter(|&&part| self.placeholders().all(|name| name != part));
        let has = |text: &str| {
            let mut pieces = self.segments.iter().chain(&self.parameters).flatten();
            pieces.any(|piece| matches!(piece, Piece::Literal(literal) if literal.contains(text)))
        };
        let misspelled = missing.clone().find_map(|part| {
            let spellings = [
                format!(":{part}"),
                format!("<{part}>"),
                format!("[{part}]"),
                format!("${part}"),
                format!("%7B{part}%7D"),
            ];
            let typed = spellings
                .into_iter()
                .find(|typed| has(&utf8_percent_encode(typed, NOT_URL).to_string()))?;
            Some(format!(
                "has `{typed}`, which is sent as it stands; write `{{{part}}}` for the key's part"
            ))
        });
        misspelled.or_else(|| {
            let part = missing.next().filter(|_| self.placeholders().next().is_none())?;
            Some(format!("has none of the key's parts, so every key loads the same URL; put `{{{part}}}` in it"))
        })
    }

    /// The URL for one key. A query parameter with a null part is left out; in the path, null is empty.
    ///
    /// None if the key makes a segment of the path empty, `.` or `..`. However that is escaped, a
    /// server takes it for another resource.
    pub fn render<'a>(&self, part: impl Fn(&str) -> Option<&'a str>) -> Option<String> {
        let text_of = |pieces: &[Piece]| {
            String::from_iter(pieces.iter().map(|piece| match piece {
                Piece::Literal(text) => Cow::from(text.as_str()),
                Piece::Part(name) => {
                    utf8_percent_encode(part(name).unwrap_or_default(), NOT_TEXT).into()
                }
            }))
        };
        let is_given = |piece: &Piece| matches!(piece, Piece::Part(name) if part(name).is_some());
        let is_null = |piece: &Piece| matches!(piece, Piece::Part(name) if part(name).is_none());
        let mut url = self.server.clone();
        for pieces in &self.segments {
            let segment = text_of(pieces);
            if matches!(&*segment, "" | "." | "..") && pieces.iter().any(is_given) {
                return None;
            }
            url.extend(["/", &segment]);
        }
        let parameters = self.parameters.iter().filter(|pieces| !pieces.iter().any(is_null));
        for (index, pieces) in parameters.enumerate() {
            url.extend([if index == 0 { "?" } else { "&" }, &text_of(pieces)]);
        }
        Some(url)
    }
}

/// No message quotes the URL, which may hold a secret.
impl FromStr for UrlTemplate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.split_once("://").unwrap_or_default();
        let scheme = scheme.to_lowercase();
        if !matches!(scheme.as_str(), "http" | "https") {
            return Err("an HTTP origin's URL must begin with http:// or https://".to_owned());
        }
        if rest.contains('#') {
            return Err(
                "the origin's URL has a `#`, which is never sent; write it as %23".to_owned()
            );
        }
        let (authority, rest) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let (credentials, host) = match authority.rsplit_once('@') {
            Some((credentials, host)) => (Some(percent_decode_str(credentials).collect()), host),
            None => (None, authority),
        };
        if host.contains('{') {
            return Err(
                "a key cannot choose the origin's host; move the placeholder to the path or query"
                    .to_owned(),
            );
        }
        let is_valid =
            |parsed: http::uri::Authority| parsed.host() == host || parsed.port().is_some();
        if !host.parse().is_ok_and(is_valid) {
            return Err("the origin's URL has no valid host and port".to_owned());
        }
        let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
        let segments = path.strip_prefix('/').unwrap_or(path).split('/');
        let parameters = query.split('&').filter(|parameter| !parameter.is_empty());
        Ok(Self {
            server: format!("{scheme}://{host}"),
            credentials,
            segments: segments.map(pieces).collect::<Result<_, _>>()?,
            parameters: parameters.map(pieces).collect::<Result<_, _>>()?,
        })
    }
}

fn pieces(mut text: &str) -> Result<Vec<Piece>, String> {
    let literal = |text| Piece::Literal(utf8_percent_encode(text, NOT_URL).collect());
    let mut pieces = Vec::new();
    while let Some((before, after)) = text.split_once('{') {
        let (name, rest) =
            after.split_once('}').ok_or("a `{` in the origin's URL has no closing `}`")?;
        pieces.extend([literal(before), Piece::Part(name.trim().to_owned())]);
        text = rest;
    }
    pieces.push(literal(text));
    Ok(pieces)
}

/// Leaves out the credentials, path and query, any of which may hold a secret.
impl fmt::Debug for UrlTemplate {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.server)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn render(template: &str, text: Option<&str>) -> String {
        template.parse::<UrlTemplate>().unwrap().render(|_| text).unwrap_or_default()
    }

    #[test]
    fn a_part_stays_text() {
        assert_eq!(
            render("http://h/a/{x}", Some("../b?c=d#e f")),
            "http://h/a/..%2Fb%3Fc%3Dd%23e%20f"
        );
        assert_eq!(render("http://h/a/{x}/b", Some("..")), "");
        assert_eq!(render("http://h/a/{x}.json", Some("")), "http://h/a/.json");
        assert_eq!(render("http://h?q={x}", Some("a&b=+")), "http://h/?q=a%26b%3D%2B");
    }

    #[test]
    fn a_null_part_leaves_its_parameter_out() {
        assert_eq!(render("http://h/a?f={x}&v=1", None), "http://h/a?v=1");
        assert_eq!(render("http://h/a?f={x}&v=1", Some("")), "http://h/a?f=&v=1");
    }

    #[test]
    fn bad_urls_are_refused() {
        for text in
            ["h/a", "ftp://h/a", "http://{x}.h/a", "http:///a", "http://h:port/", "http://h/{x"]
        {
            assert!(text.parse::<UrlTemplate>().is_err(), "{text}");
        }
    }
}
