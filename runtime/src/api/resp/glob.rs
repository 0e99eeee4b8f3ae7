//! Redis's patterns: `*`, `?`, `[a-c]`, `[^a]` and `\`. The crates for globs all give `/` or `{}` a meaning.

use std::ops::RangeInclusive;

pub struct Glob(Vec<Token>);

enum Token {
    Run,
    One { ranges: Vec<RangeInclusive<char>>, is_negated: bool },
}

impl Token {
    fn accepts(&self, character: char) -> bool {
        matches!(self, Self::One { ranges, is_negated } if ranges.iter().any(|range| range.contains(&character)) != *is_negated)
    }
}

impl Glob {
    pub fn new(pattern: &str) -> Self {
        let (mut rest, mut tokens) = (pattern.chars().peekable(), Vec::new());
        let exactly =
            |character| Token::One { ranges: vec![character..=character], is_negated: false };
        while let Some(character) = rest.next() {
            tokens.push(match character {
                '*' => Token::Run,
                '?' => Token::One { ranges: Vec::new(), is_negated: true },
                '\\' => exactly(rest.next().unwrap_or('\\')),
                '[' => {
                    let (is_negated, mut ranges) = (rest.next_if_eq(&'^').is_some(), Vec::new());
                    while let Some(first) = rest.next().filter(|&character| character != ']') {
                        let first =
                            if first == '\\' { rest.next().unwrap_or(first) } else { first };
                        let last = rest.next_if_eq(&'-').and_then(|_| rest.next()).unwrap_or(first);
                        ranges.push(first.min(last)..=first.max(last));
                    }
                    Token::One { ranges, is_negated }
                }
                _ => exactly(character),
            });
        }
        Self(tokens)
    }

    /// False only if no text that begins so can match.
    pub fn may_begin_with(&self, start: &str) -> bool {
        let fixed = self.0.iter().take_while(|token| !matches!(token, Token::Run));
        fixed.zip(start.chars()).all(|(token, character)| token.accepts(character))
    }

    /// Only the last `*` ever needs to take more, so this never backtracks further.
    pub fn matches(&self, text: &str) -> bool {
        let (mut tokens, mut rest, mut last_run) = (&self.0[..], text.chars(), None);
        loop {
            if let [Token::Run, after @ ..] = tokens {
                (tokens, last_run) = (after, Some((after, rest.clone())));
                continue;
            }
            match (tokens, rest.next(), &mut last_run) {
                ([], None, _) => return true,
                ([token, after @ ..], Some(character), _) if token.accepts(character) => {
                    tokens = after
                }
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
            ("h?llo", "héllo", "hllo"),
            ("[a-c][^x]", "by", "bx"),
            (r"a\*[\]]", "a*]", "ab]"),
            ("a**", "a", ""),
        ] {
            assert!(Glob::new(pattern).matches(yes), "{pattern}");
            assert!(!Glob::new(pattern).matches(no), "{pattern}");
        }
    }
}
