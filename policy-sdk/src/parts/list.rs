//! Several values in one part.

use std::ops::{Deref, DerefMut};

use serde_json::value::RawValue;

use crate::Scalar;
use crate::part::Spelling;
use crate::spec::PartKind;

/// Items joined by commas, or a JSON array. It is stored in the first form, where `\` escapes a comma. No item is empty.
///
/// Its order counts, unless the field has `#[key(normalize = List::sorted)]`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct List<T>(pub Vec<T>);

impl<T: Ord + Clone> List<T> {
    /// Each item once, in order.
    #[must_use]
    pub fn sorted(&self) -> Self {
        let mut items = self.0.clone();
        items.sort();
        items.dedup();
        Self(items)
    }
}

impl<T> Deref for List<T> {
    type Target = Vec<T>;

    fn deref(&self) -> &Vec<T> {
        &self.0
    }
}

impl<T> DerefMut for List<T> {
    fn deref_mut(&mut self) -> &mut Vec<T> {
        &mut self.0
    }
}

impl<T: Scalar> Scalar for List<T> {
    const SPELLING: Spelling =
        if matches!(T::SPELLING, Spelling::Own) { Spelling::Own } else { Spelling::Fixed };

    fn kind() -> PartKind {
        PartKind::Text
    }

    fn to_text(&self) -> String {
        // A lone backslash is refused, where an empty text would pass for an empty list.
        if self.iter().any(|item| item.to_text().is_empty()) {
            return "\\".to_owned();
        }
        let escape = |text: String| text.replace('\\', "\\\\").replace(',', "\\,");
        let text = Vec::from_iter(self.iter().map(|item| escape(item.to_text()))).join(",");
        if text.starts_with('[') { format!("\\{text}") } else { text }
    }

    fn from_text(text: &str) -> Result<Self, String> {
        let refusal = || format!("`{text}` is not a list such as 1,2,3, with no empty item");
        let items = if text.starts_with('[') { of_json(text) } else { split(text) };
        let read = |item: &String| match item.as_str() {
            "" => Err(refusal()),
            _ if T::kind() == PartKind::Text && T::SPELLING != Spelling::Fixed => {
                T::from_text(item)
            }
            _ => T::from_text(item.trim()),
        };
        items.ok_or_else(refusal)?.iter().map(read).collect::<Result<_, _>>().map(Self)
    }
}

fn of_json(text: &str) -> Option<Vec<String>> {
    let items: Vec<&RawValue> = serde_json::from_str(text).ok()?;
    Some(
        items
            .iter()
            .map(|item| serde_json::from_str(item.get()).unwrap_or_else(|_| item.get().to_owned()))
            .collect(),
    )
}

fn split(text: &str) -> Option<Vec<String>> {
    let (mut items, mut characters) =
        (Vec::from_iter((!text.is_empty()).then(String::new)), text.chars());
    while let Some(character) = characters.next() {
        match character {
            ',' => items.push(String::new()),
            '\\' => items.last_mut()?.push(characters.next()?),
            _ => items.last_mut()?.push(character),
        }
    }
    Some(items)
}
