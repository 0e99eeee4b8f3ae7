//! The types that a key's fields can have.

use crate::spec::{Part, PartHook, PartKind, Role};

/// A part's canonical text, or none for null.
pub type PartText = Option<String>;

/// Parts by name, as a request gives them.
pub type NamedParts = Vec<(String, PartText)>;

/// One or more parts of a key: a [`Scalar`], an `Option` of one, or a composite.
///
/// Derive it for a struct whose fields always travel together. In a field `page`, the struct
/// below gives the parts `page.offset` and `page.limit`.
///
/// ```
/// # use larder_sdk::prelude::*;
/// #[derive(Parts)]
/// struct Page {
///     offset: u32,
///     limit: u32,
/// }
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be part of a key",
    note = "use an integer, `bool`, `String`, `Uuid`, `Date`, `Decimal`, `List`, an enum that derives `Choice`, an `Option` of one of these, or a struct that derives `Parts`"
)]
pub trait Parts: Sized {
    /// The parts, in order.
    fn describe() -> Vec<Part>;
    /// Appends the text of each part.
    fn write(&self, texts: &mut Vec<PartText>);
    /// Takes the text of each part.
    fn read(texts: &mut dyn Iterator<Item = PartText>) -> Result<Self, String>;
}

/// Who brings a part to its one spelling.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spelling {
    /// The host, by the part's kind.
    Host,
    /// The SDK, alike in every build.
    Fixed,
    /// The author's code.
    Own,
}

/// A type that is one non-null part. Implement it to use a type of your own, such as an id.
///
/// Every text that a request gives goes through `from_text` and `to_text`. So one that the type refuses is
/// refused, and all the spellings of one value are one key.
pub trait Scalar: Sized {
    #[doc(hidden)]
    const SPELLING: Spelling = Spelling::Own;

    /// The values that the host lets through.
    fn kind() -> PartKind;
    /// The canonical text. Different values must give different texts.
    fn to_text(&self) -> String;
    /// The inverse of [`to_text`](Self::to_text).
    fn from_text(text: &str) -> Result<Self, String>;
}

/// A field that is exactly one part, and so can have a key hook.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a single part, so it cannot have a key hook",
    note = "put the hook on a field inside it"
)]
pub trait SinglePart {
    /// What the hook sees. A null part is never passed to it.
    type Scalar: Scalar;
}

impl<T: Scalar> SinglePart for T {
    type Scalar = T;
}

impl<T: Scalar> SinglePart for Option<T> {
    type Scalar = T;
}

impl<T: Scalar> Parts for T {
    fn describe() -> Vec<Part> {
        vec![part_of::<T>(false)]
    }

    fn write(&self, texts: &mut Vec<PartText>) {
        texts.push(Some(self.to_text()));
    }

    fn read(texts: &mut dyn Iterator<Item = PartText>) -> Result<Self, String> {
        Option::<T>::read(texts)?.ok_or_else(|| "a required key part is null".to_owned())
    }
}

impl<T: Scalar> Parts for Option<T> {
    fn describe() -> Vec<Part> {
        vec![part_of::<T>(true)]
    }

    fn write(&self, texts: &mut Vec<PartText>) {
        texts.push(self.as_ref().map(T::to_text));
    }

    fn read(texts: &mut dyn Iterator<Item = PartText>) -> Result<Self, String> {
        let text = texts.next().ok_or("the key has too few parts")?;
        text.as_deref().map(T::from_text).transpose()
    }
}

fn part_of<T: Scalar>(nullable: bool) -> Part {
    let respell: PartHook = |text| T::from_text(text).map(|part| part.to_text());
    let hook = (T::SPELLING != Spelling::Host).then_some(respell);
    Part { hook, may_move: T::SPELLING == Spelling::Own, ..Part::unnamed(T::kind(), nullable) }
}

macro_rules! scalar {
    ($kind:expr => $($type:ty),+) => {$(
        impl Scalar for $type {
            const SPELLING: Spelling = Spelling::Host;

            fn kind() -> PartKind {
                $kind
            }

            fn to_text(&self) -> String {
                self.to_string()
            }

            fn from_text(text: &str) -> Result<Self, String> {
                text.parse().map_err(|_| format!("`{text}` is not a valid {}", stringify!($type)))
            }
        }
    )+};
}

scalar!(PartKind::Text => String);
scalar!(PartKind::Boolean => bool);
scalar!(PartKind::Integer { min: i128::from(Self::MIN) as i64, max: i128::from(Self::MAX) as u64 } => i8, i16, i32, i64, u8, u16, u32, u64);

#[doc(hidden)]
#[macro_export]
macro_rules! choice_as_part {
    ($choice:ty) => {
        impl $crate::Scalar for $choice {
            const SPELLING: $crate::Spelling = $crate::Spelling::Host;

            fn kind() -> $crate::spec::PartKind {
                $crate::spec::PartKind::OneOf(<Self as $crate::Choice>::names())
            }

            fn to_text(&self) -> ::std::string::String {
                $crate::Choice::name(self).into()
            }

            fn from_text(text: &str) -> ::std::result::Result<Self, ::std::string::String> {
                $crate::codec::parse_choice(text)
            }
        }
    };
}

/// An argument for a part of type `T`: a `T`, or a `&str` for text.
pub trait IntoPart<T> {
    /// Converts the argument.
    fn into_part(self) -> T;
}

impl<T> IntoPart<T> for T {
    fn into_part(self) -> T {
        self
    }
}

impl IntoPart<String> for &str {
    fn into_part(self) -> String {
        self.to_owned()
    }
}

impl IntoPart<Option<String>> for &str {
    fn into_part(self) -> Option<String> {
        Some(self.to_owned())
    }
}

#[doc(hidden)]
pub fn name_parts<T: Parts>(field: &str, value: &T) -> NamedParts {
    let names = T::describe().into_iter().map(|part| part.within(field, Role::Plain).name);
    names.zip(texts_of(value)).collect()
}

pub(crate) fn texts_of(value: &impl Parts) -> Vec<PartText> {
    let mut texts = Vec::new();
    value.write(&mut texts);
    texts
}
