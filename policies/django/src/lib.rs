//! Rules for the keys that a Django site already writes, with its default `KEY_PREFIX` and `VERSION`.

use larder_sdk::prelude::*;

const LARGEST_PAGE: usize = 1 << 20;

/// What `{% cache 500 sidebar user.id %}` renders. Django hashes the arguments, so it cannot find every
/// user's `sidebar`. Here they are one partition.
#[derive(Key)]
#[key(cache = "fragment", returns = Bytes)]
pub struct Fragment {
    #[key(partition)]
    pub name: String,
    pub digest: String,
}

/// The response of a view under `@cache_page`.
#[derive(Key)]
#[key(cache = "page", returns = Bytes)]
pub struct Page {
    pub rest: String,
}

#[policy]
fn django() -> Policy {
    Policy::new()
        // A name may have dots, and a digest has none.
        .cache(Fragment::cache().spelled(":1:template.cache.{*name}.{digest}"))
        .cache(
            Page::cache()
                .spelled(":1:views.decorators.cache.cache_page.{rest}")
                .cache_if(|page| page.len() <= LARGEST_PAGE),
        )
}
