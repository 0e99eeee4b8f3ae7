//! `Cache-Control`, as a shared cache reads it (RFC 9111 and RFC 5861).

use std::time::Duration;

use crate::{Decision, seconds};

/// A larger number of seconds counts as this many.
const MAX_SECONDS: u64 = 1 << 31;

/// What an origin says about caching its answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheControl {
    /// How long it stays fresh: `s-maxage`, else `max-age`, less its `Age`. One that is no number is zero.
    pub max_age: Option<Duration>,
    /// It must not be stored.
    pub no_store: bool,
    /// It must not be served without asking the origin.
    pub no_cache: bool,
    /// It is for one user alone.
    pub private: bool,
    /// It must not be served once it has expired: `must-revalidate`, `proxy-revalidate`, or `s-maxage` with no `stale-if-error`.
    pub must_revalidate: bool,
    /// How long past its expiry it may stand in for a failure.
    pub stale_if_error: Option<Duration>,
}

impl CacheControl {
    /// Of a directive that is given twice, the first counts.
    pub fn parse(cache_control: &str, age: Option<&str>) -> Self {
        let directives = directives(cache_control);
        let find =
            |wanted: &str| directives.iter().find(|(name, _)| name.eq_ignore_ascii_case(wanted));
        let time = |name| find(name).map(|(_, text)| delta_seconds(text).unwrap_or_default());
        let age =
            age.and_then(|age| delta_seconds(age.split(',').next()?.trim())).unwrap_or_default();
        Self {
            max_age: time("s-maxage")
                .or(time("max-age"))
                .map(|max_age| max_age.saturating_sub(age)),
            no_store: find("no-store").is_some(),
            no_cache: find("no-cache").is_some(),
            private: find("private").is_some(),
            must_revalidate: find("must-revalidate").or(find("proxy-revalidate")).is_some()
                || find("s-maxage").is_some() && find("stale-if-error").is_none(),
            stale_if_error: time("stale-if-error"),
        }
    }

    /// Does as it says. Where it gives no lifetime, the cache's own holds.
    pub fn decision(self) -> Decision {
        let stale = if self.must_revalidate { Some(Duration::ZERO) } else { self.stale_if_error };
        let mut decision = Decision::store_if(!(self.no_store || self.no_cache || self.private));
        (decision.lifetime, decision.stale_on_failure, decision.stale_on_timeout) =
            (self.max_age, stale, stale);
        decision
    }
}

/// Each name, and its argument with no quotes. A comma in quotes ends nothing.
fn directives(text: &str) -> Vec<(&str, &str)> {
    let (mut is_quoted, mut is_escaped) = (false, false);
    let ends = |character| {
        let was_escaped = std::mem::replace(&mut is_escaped, false);
        match character {
            _ if was_escaped => {}
            '\\' => is_escaped = is_quoted,
            '"' => is_quoted = !is_quoted,
            _ => {}
        }
        character == ',' && !is_quoted
    };
    let pairs =
        text.split(ends).map(|directive| directive.split_once('=').unwrap_or((directive, "")));
    pairs.map(|(name, argument)| (name.trim(), argument.trim().trim_matches('"'))).collect()
}

fn delta_seconds(digits: &str) -> Option<Duration> {
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| seconds(digits.parse().unwrap_or(MAX_SECONDS).min(MAX_SECONDS)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lifetime_is_read_as_a_shared_cache_must() {
        for (text, age, max_age) in [
            ("public, Max-Age=60", None, Some(60)),
            ("max-age=\"60\", max-age=5", Some("10"), Some(50)),
            ("max-age=60, s-maxage=30", Some("99"), Some(0)),
            ("max-age=-1", None, Some(0)),
            ("max-age=99999999999999999999999", Some("soon"), Some(MAX_SECONDS)),
            ("note=\"a\\\", max-age=5, no-store\"", None, None),
        ] {
            let parsed = CacheControl::parse(text, age);
            assert_eq!((parsed.max_age, parsed.no_store), (max_age.map(seconds), false), "{text}");
        }
    }
}
