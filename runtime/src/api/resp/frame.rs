//! Finds the commands in a client's bytes. A size past a limit is refused as soon as it is announced.

use std::ops::Range;

use crate::model::{Error, Limits};

/// A sign, twenty digits and a line's end, with room to spare.
const MAX_HEADER: usize = 32;
const MAX_INLINE: usize = 8 << 10;
/// What a command may have besides the keys and values of a batch.
const SPARE_ARGUMENTS: usize = 16;

/// For a client that has yet to authenticate: room for `HELLO` and its options.
pub fn limits_before_auth() -> Limits {
    Limits {
        max_key_size: 4 << 10,
        max_value_size: 4 << 10,
        max_batch_keys: 1,
        max_batch_size: 8 << 10,
        ..Limits::default()
    }
}

#[derive(Debug, thiserror::Error)]
pub enum BadFrame {
    #[error("Protocol error: {0}")]
    Malformed(&'static str),
    #[error(transparent)]
    TooLarge(#[from] Error),
}

/// Remembers how far it has come in a command that has not all arrived, so no byte is read twice.
#[derive(Default)]
pub struct Parser {
    expected: Option<usize>,
    pub arguments: Vec<Range<usize>>,
    /// Where the next header begins or, once the command is whole, where it ends.
    pub end: usize,
}

impl Parser {
    /// Whether `input` begins with a whole command. It may have no arguments at all.
    #[inline]
    pub fn advance(&mut self, input: &[u8], limits: &Limits) -> Result<bool, BadFrame> {
        let expected = match self.expected {
            Some(expected) => expected,
            None if input.first().is_some_and(|&first| first != b'*') => {
                return self.read_inline(input);
            }
            None => {
                let Some((count, length)) = header(input, b'*')? else { return Ok(false) };
                limits.check_batch_keys(count.saturating_sub(SPARE_ARGUMENTS) / 2)?;
                self.end = length;
                *self.expected.insert(count)
            }
        };
        while self.arguments.len() < expected {
            let Some((size, length)) = header(&input[self.end..], b'$')? else { return Ok(false) };
            // Which argument is a value is not known here, and a key may be allowed to be the longer.
            if size > limits.max_key_size {
                limits.check_value(size)?;
            }
            let start = self.end + length;
            if start.saturating_add(size) > limits.max_value_size.saturating_add(MAX_INLINE) {
                limits.check_batch_size(start.saturating_add(size))?;
            }
            match input.get(start + size..start + size + 2) {
                Some(b"\r\n") => {}
                Some(_) => {
                    return Err(BadFrame::Malformed("a string is longer than its length says"));
                }
                None => return Ok(false),
            }
            self.arguments.push(start..start + size);
            self.end = start + size + 2;
        }
        Ok(true)
    }

    /// Makes ready for the next command.
    pub fn reset(&mut self) {
        (self.expected, self.end) = (None, 0);
        self.arguments.clear();
    }

    /// Words on a line, as typed into `nc`. A browser's first line, in HTTP or TLS, ends the connection.
    fn read_inline(&mut self, input: &[u8]) -> Result<bool, BadFrame> {
        let is_plain =
            |byte: &u8| matches!(byte, b' '..=b'~' | b'\t' | b'\r') && !b"\"'".contains(byte);
        let length = input.iter().take(MAX_INLINE).take_while(|byte| is_plain(byte)).count();
        match input.get(length) {
            Some(b'\n') => {}
            None => return Ok(false),
            Some(_) => {
                return Err(BadFrame::Malformed(
                    "an inline command is a short line of ASCII with no quotes; send an array",
                ));
            }
        }
        let mut start = 0;
        for word in input[..length].split(u8::is_ascii_whitespace) {
            if word.starts_with(b"HTTP/") {
                return Err(BadFrame::Malformed("this port speaks the Redis protocol, not HTTP"));
            }
            self.arguments.extend((!word.is_empty()).then_some(start..start + word.len()));
            start += word.len() + 1;
        }
        (self.expected, self.end) = (Some(self.arguments.len()), length + 1);
        Ok(true)
    }
}

/// The word after the name of the command that `input` begins with, if it has arrived. It checks nothing.
#[inline]
pub fn first_argument(input: &[u8]) -> Option<&[u8]> {
    let (_, start) = header(input, b'*').ok()??;
    let (size, length) = header(&input[start..], b'$').ok()??;
    let rest = input.get((start + length + 2).checked_add(size)?..)?;
    let (size, length) = header(rest, b'$').ok()??;
    rest[length..].get(..size)
}

/// The number after `mark`, and the length of its line. None if the line has not all arrived.
#[inline]
fn header(input: &[u8], mark: u8) -> Result<Option<(usize, usize)>, BadFrame> {
    if input.first().is_some_and(|&first| first != mark) {
        return Err(BadFrame::Malformed("a command must be an array of bulk strings"));
    }
    let mut number = 0_usize;
    for (index, &byte) in input.iter().enumerate().skip(1) {
        match (byte, input.get(index + 1)) {
            (b'0'..=b'9', _) if index < MAX_HEADER => {
                number = number.saturating_mul(10).saturating_add(usize::from(byte - b'0'))
            }
            (b'\r', Some(b'\n')) if index > 1 => return Ok(Some((number, index + 2))),
            (b'\r', None) => break,
            _ => return Err(BadFrame::Malformed("a length must be a number that is not negative")),
        }
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_command_is_read_alike_however_it_is_cut(
            words in proptest::collection::vec("[\r\n$*a-c0-9]{0,12}", 0..6),
            step in 1_usize..9,
        ) {
            let strings = words.iter().map(|word| format!("${}\r\n{word}\r\n", word.len()));
            let input = format!("*{}\r\n{}", words.len(), String::from_iter(strings));
            let (mut parser, limits) = (Parser::default(), Limits::default());
            for end in (0..input.len()).step_by(step) {
                prop_assert!(!parser.advance(&input.as_bytes()[..end], &limits).unwrap());
            }
            let with_more = format!("{input}*1\r\n");
            prop_assert!(parser.advance(with_more.as_bytes(), &limits).unwrap());
            prop_assert_eq!(parser.end, input.len());
            prop_assert_eq!(Vec::from_iter(parser.arguments.iter().map(|range| &input[range.clone()])), words);
        }
    }
}
