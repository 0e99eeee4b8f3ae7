//! UUIDs.

use std::fmt;
use std::str::FromStr;

/// A UUID in either case, with or without its hyphens, in braces or as a URN. It is stored in lower case, with hyphens.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Uuid(pub u128);

impl FromStr for Uuid {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.to_ascii_lowercase();
        let in_braces = lower.strip_prefix('{').and_then(|rest| rest.strip_suffix('}'));
        let groups = Vec::from_iter(
            in_braces.or(lower.strip_prefix("urn:uuid:")).unwrap_or(&lower).split('-'),
        );
        let (digits, lengths) =
            (groups.concat(), Vec::from_iter(groups.iter().map(|group| group.len())));
        let is_uuid = matches!(lengths[..], [32] | [8, 4, 4, 4, 12])
            && digits.bytes().all(|byte| byte.is_ascii_hexdigit());
        let number = u128::from_str_radix(&digits, 16).ok().filter(|_| is_uuid);
        number.map(Self).ok_or_else(|| {
            format!("`{text}` is not a UUID, such as 67e55044-10b1-426f-9247-bb680e5fe0c8")
        })
    }
}

impl fmt::Display for Uuid {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let digits = format!("{:032x}", self.0);
        formatter
            .write_str(&[0..8, 8..12, 12..16, 16..20, 20..32].map(|group| &digits[group]).join("-"))
    }
}
