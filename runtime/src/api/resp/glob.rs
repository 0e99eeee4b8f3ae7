//! Redis's patterns, over bytes: `*`, `?`, `[a-c]`, `[^a]` and `\`. The crates for globs all give `/` or `{}` a meaning.

use std::ops::RangeInclusive;

pub struct Glob(Vec<Token>);

enum Token {
    Run,
    One { ranges: Vec<RangeInclusive<u8>>, is_negated: bool },
}

impl Token {
    fn accepts(&self, byte: u8) -> bool {
        matches!(self, Self::One { ranges, is_negated } if ranges.iter().any(|range| range.contains(&byte)) != *is_negated)
    }
}

impl Glob {
    pub fn new(pattern: &[u8]) -> Self {
        let (mut rest, mut tokens) = (pattern.iter().copied().peekable(), Vec::new());
        let exactly = |byte| Token::One { ranges: vec![byte..=byte], is_negated: false };
        while let Some(byte) = rest.next() {
            tokens.push(match byte {
                b'*' => Token::Run,
                b'?' => Token::One { ranges: Vec::new(), is_negated: true },
                b'\\' => exactly(rest.next().unwrap_or(b'\\')),
                b'[' => {
                    let (is_negated, mut ranges) = (rest.next_if_eq(&b'^').is_some(), Vec::new());
                    while let Some(first) = rest.next().filter(|&byte| byte != b']') {
                        let first =
                            if first == b'\\' { rest.next().unwrap_or(first) } else { first };
                        let last =
                            rest.next_if_eq(&b'-').and_then(|_| rest.next()).unwrap_or(first);
                        ranges.push(first.min(last)..=first.max(last));
                    }
                    Token::One { ranges, is_negated }
                }
                _ => exactly(byte),
            });
        }
        Self(tokens)
    }

    /// False only if no key that begins so can match.
    pub fn may_begin_with(&self, start: &[u8]) -> bool {
        let fixed = self.0.iter().take_while(|token| !matches!(token, Token::Run));
        fixed.zip(start.iter().copied()).all(|(token, byte)| token.accepts(byte))
    }

    /// Only the last `*` ever needs to take more, so this never backtracks further.
    pub fn matches(&self, text: &[u8]) -> bool {
        let (mut tokens, mut rest, mut last_run) = (&self.0[..], text.iter().copied(), None);
        loop {
            if let [Token::Run, after @ ..] = tokens {
                (tokens, last_run) = (after, Some((after, rest.clone())));
                continue;
            }
            match (tokens, rest.next(), &mut last_run) {
                ([], None, _) => return true,
                ([token, after @ ..], Some(byte), _) if token.accepts(byte) => tokens = after,
                (_, Some(_), Some((after, from))) => {
                    from.next();
                    (tokens, rest) = (after, from.clone());
                }
                _ => return false,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_mean_what_they_do_in_redis() {
        for (pattern, yes, no) in [
            ("kv:*", "kv:a/b{c}", "song:7"),
            ("*a*b", "xaxaab", "xaxaabx"),
            ("h??llo", "héllo", "hello"),
            ("[a-c][^x]", "by", "bx"),
            (r"a\*[\]]", "a*]", "ab]"),
            ("a**", "a", ""),
        ] {
            assert!(Glob::new(pattern.as_bytes()).matches(yes.as_bytes()), "{pattern}");
            assert!(!Glob::new(pattern.as_bytes()).matches(no.as_bytes()), "{pattern}");
        }
    }
}
