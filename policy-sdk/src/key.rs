//! Typed cache keys.

use crate::codec::Codec;
use crate::part::texts_of;
use crate::shape::Shape;
use crate::{Cache, NamedParts, Parts, Selector, Target};

/// The key of one cache. Derive it; each field is a part, and a query parameter of that name.
///
/// | On the struct | Meaning |
/// | --- | --- |
/// | `cache = "name"` | The cache's name |
/// | `returns = T` | A serde type or [`Json`](crate::Json), [`Bytes`](crate::Bytes), `bool`, or `enum E` for a [`Choice`](trait@crate::Choice) |
/// | `single_partition` | All entries form one partition |
///
/// | On a field | Meaning |
/// | --- | --- |
/// | `partition` | Names the entry's partition. These fields come first |
/// | `matchable` | Can select entries of one partition for invalidation |
/// | `normalize = f` | Rewrites the part wherever it is given; `f` takes a reference |
/// | `validate = f` | Refuses the request if `f` returns an error for the normalized part |
///
/// ```
/// # use larder_sdk::prelude::*;
/// #[derive(Key)]
/// #[key(cache = "artist-pages", returns = Json)]
/// struct ArtistPage {
///     #[key(partition)]
///     artist: i64,
///     page: i64,
///     #[key(matchable, normalize = str::to_lowercase)]
///     locale: String,
/// }
///
/// let english: Target = ArtistPage::partition(3).locale("en").into();
/// ```
///
/// Only a matchable part can be matched:
///
/// ```compile_fail,E0599
/// # use larder_sdk::prelude::*;
/// # #[derive(Key)]
/// # #[key(cache = "artist-pages", returns = Json)]
/// # struct ArtistPage { #[key(partition)] artist: i64, page: i64, #[key(matchable)] locale: String }
/// ArtistPage::partition(3).page(1);
/// ```
pub trait Key: Parts + 'static {
    /// The cache's name.
    const CACHE: &'static str;
    /// What the cache holds for one key.
    type Value: 'static;
    /// How a value becomes bytes.
    type Codec: Codec<Self::Value>;
    /// Whether the key is exact or partitioned.
    type Shape: Shape;

    /// Starts this cache's declaration, for [`Policy::cache`](crate::Policy::cache).
    fn cache() -> Cache<Self> {
        Cache::new()
    }

    /// Targets every entry of this cache.
    fn all() -> Target {
        Selector::All { cache: Self::CACHE.into() }.into()
    }

    /// Targets this key's entry.
    fn entry(&self) -> Target {
        Selector::Entry { cache: Self::CACHE.into(), key: self.named_parts() }.into()
    }

    /// Each part's name and text.
    fn named_parts(&self) -> NamedParts {
        Self::describe().into_iter().map(|part| part.name).zip(texts_of(self)).collect()
    }

    /// This key after its hooks, or why they refuse it. The host does this for each request.
    fn normalized(&self) -> Result<Self, String> {
        let parts = Self::describe().into_iter().zip(texts_of(self));
        let texts = parts.map(|(part, text)| match (part.hook, text) {
            (Some(hook), Some(text)) => hook(&text).map(Some),
            (_, text) => Ok(text),
        });
        Self::read(&mut texts.collect::<Result<Vec<_>, _>>()?.into_iter())
    }
}
