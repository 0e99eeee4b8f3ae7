//! Two caches whose spellings are settings.

use larder_sdk::prelude::*;

#[derive(serde::Deserialize)]
pub struct Settings {
    user: String,
    posts: String,
}

#[derive(Key)]
#[key(cache = "user", returns = Json)]
pub struct User {
    id: u32,
}

#[derive(Key)]
#[key(cache = "posts", returns = Bytes)]
pub struct Posts {
    #[key(partition)]
    author: String,
    page: u32,
}

#[policy]
fn policy(settings: Settings) -> Policy {
    Policy::new()
        .cache(User::cache().spelled(&settings.user))
        .cache(Posts::cache().spelled(&settings.posts))
}
