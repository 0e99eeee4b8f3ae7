//! Cutting a connection string into its parameters.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// A URL with no parameters, and the parameters.
pub fn split(text: &str) -> Option<(&str, Vec<(String, String)>)> {
    if !text.starts_with("postgres://") && !text.starts_with("postgresql://") {
        return Some(("postgres://", keywords(text)?));
    }
    // A question mark in the password begins no query.
    let login_end = text
        .split('/')
        .nth(2)
        .and_then(|authority| Some(text.find("//")? + "//".len() + authority.find('@')?))
        .unwrap_or(0);
    let (base, query) =
        text.split_at(text[login_end..].find('?').map_or(text.len(), |at| login_end + at));
    let decode = |text| percent_decode_str(text).decode_utf8().ok().map(Cow::into_owned);
    let pair = |pair| {
        str::split_once(pair, '=').and_then(|(name, value)| Some((decode(name)?, decode(value)?)))
    };
    let pairs = query.trim_start_matches('?').split('&').filter(|pair| !pair.is_empty());
    Some((base, pairs.map(pair).collect::<Option<_>>()?))
}

/// Reads `host=db password='a b'`. A list of hosts becomes one parameter for each.
fn keywords(mut text: &str) -> Option<Vec<(String, String)>> {
    let mut pairs = Vec::new();
    while !text.is_empty() {
        let (name, rest) = text.split_once('=')?;
        let (name, rest, mut value) = (name.trim(), rest.trim_start(), String::new());
        let (is_quoted, mut chars) =
            (rest.starts_with('\''), rest.strip_prefix('\'').unwrap_or(rest).chars());
        loop {
            match chars.next() {
                Some('\\') => value.extend(chars.next()),
                Some('\'') if is_quoted => break,
                None if is_quoted => return None,
                Some(next) if is_quoted || !next.is_whitespace() => value.push(next),
                _ => break,
            }
        }
        let values = if name == "host" { Vec::from_iter(value.split(',')) } else { vec![&*value] };
        pairs.extend(values.into_iter().map(|value| (name.to_owned(), value.to_owned())));
        text = chars.as_str().trim_start();
    }
    Some(pairs)
}
