//! Naming the likely cause of a setting that is refused, or that is valid and surely not what was meant.

use super::Config;
use super::file::File;
use crate::model::text;

const KIB: usize = 1 << 10;

impl Config {
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.tiny_sizes().chain(self.unread_variables())
    }

    /// A token that is the name of a variable is easy to guess.
    fn unread_variables(&self) -> Option<String> {
        let is_name =
            |name: &str| name.bytes().all(|byte| matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b'_'));
        let mut tokens = self.node.security.tokens.iter();
        let has_slip =
            tokens.any(|(token, _)| token.reveal().strip_prefix('$').is_some_and(is_name));
        has_slip.then(|| "a token is written as `$NAME`, which is taken as it stands; write `${NAME}` to read the environment".to_owned())
    }

    /// Their unit seems to have been left out.
    fn tiny_sizes(&self) -> impl Iterator<Item = String> {
        let limits = &self.node.limits;
        let sizes = [
            ("memory.max_size", self.node.max_memory, 16 * KIB),
            ("limits.max_value_size", limits.max_value_size, 64),
            ("limits.max_batch_size", limits.max_batch_size, KIB),
            ("limits.max_module_size", limits.max_module_size, KIB),
            ("limits.max_guest_memory", limits.max_guest_memory, 16 * KIB),
            ("limits.max_unflushed_size", limits.max_unflushed_size.unwrap_or(usize::MAX), KIB),
            ("limits.max_key_size", limits.max_key_size, 16),
        ];
        sizes.into_iter().filter(|&(_, bytes, too_small)| bytes <= too_small).map(|(key, bytes, _)| {
            let unit = if key == "limits.max_key_size" { "KiB" } else { "MiB" };
            format!("`{key}` is only {bytes} bytes; if it was written with no unit, did you mean \"{bytes} {unit}\"?")
        })
    }
}

/// Why a line is not TOML, if it has a character that only looks right.
pub fn lookalike_in(line: &str) -> Option<String> {
    let (name, fix) = outside_strings(line).find_map(|character| match character {
        '“' | '”' | '„' | '‘' | '’' | '‚' | '«' | '»' | '″' | '′' => {
            Some(("curly quotes", "type straight ones, as in \"text\""))
        }
        '\u{a0}' | '\u{202f}' | '\u{2007}' => {
            Some(("a no-break space", "type a plain space in its place"))
        }
        '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' | '\u{ad}' => {
            Some(("an invisible character", "type the line again"))
        }
        '‐'..='―' | '−' => Some(("a typographic dash", "type a plain `-`")),
        '＝' | '：' | '，' | '［' | '］' | '＂' => {
            Some(("full-width punctuation", "type it in ASCII"))
        }
        _ if character.is_whitespace() && !character.is_ascii() => {
            Some(("a space that is not ASCII", "type a plain space in its place"))
        }
        _ => None,
    })?;
    Some(format!("it has {name}, as text from a web page or a word processor may; {fix}"))
}

/// The characters before any comment that no pair of straight quotes encloses.
fn outside_strings(mut line: &str) -> impl Iterator<Item = char> {
    std::iter::from_fn(move || {
        let character = line.chars().next().filter(|&character| character != '#')?;
        line = &line[character.len_utf8()..];
        if matches!(character, '"' | '\'')
            && let Some((_, after)) = line.split_once(character)
        {
            line = after;
        }
        Some(character)
    })
}

/// Rewords serde's message. It gains a suggestion for an unknown key, and loses any misplaced text,
/// which may be a secret.
pub fn explain(message: &str) -> String {
    let misplaced = message.strip_prefix("invalid type: string ");
    if let Some((_, expected)) = misplaced.and_then(|rest| rest.rsplit_once("\", expected ")) {
        return format!("expected {expected}, not text");
    }
    let Some(rest) = message.strip_prefix("unknown field") else { return message.to_owned() };
    let mut names = rest.split('`').skip(1).step_by(2);
    let typed = names.next().unwrap_or_default();
    if is_top_level(typed) {
        return format!("`{typed}` belongs at the top of the file, before any section in brackets");
    }
    match text::closest(typed, names) {
        Some(meant) => format!("unknown key `{typed}`; did you mean `{meant}`?"),
        None => format!("unknown key{rest}"),
    }
}

/// Whether the file takes text for this key outside any section. A line that is appended lands in the last one.
fn is_top_level(key: &str) -> bool {
    ["0", "true"].into_iter().any(|text| {
        toml::Table::from_iter([(key.to_owned(), text.into())]).try_into::<File>().is_ok()
    })
}
