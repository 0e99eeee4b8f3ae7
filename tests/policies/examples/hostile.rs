//! Each cache has one hook, which misbehaves as its key says.

mod mischief;

use larder_sdk::prelude::*;

#[derive(Key)]
#[key(cache = "bad-key", returns = Json)]
pub struct BadKey {
    #[key(normalize = mischief::commit)]
    how: String,
}

#[derive(Key)]
#[key(cache = "bad-store", returns = Json)]
pub struct BadStore {
    how: String,
}

#[derive(Key)]
#[key(cache = "bad-refresh", returns = Json)]
pub struct BadRefresh {
    how: String,
}

#[derive(Key)]
#[key(cache = "bad-fallback", returns = Json)]
pub struct BadFallback {
    how: String,
}

#[policy]
fn hostile() -> Policy {
    Policy::new()
        .cache(BadKey::cache())
        .cache(BadStore::cache().tags(|key, _| vec![mischief::commit(&key.how)]))
        .cache(
            BadRefresh::cache().refresh_if(|_, entry| mischief::commit(&entry.key.how).is_empty()),
        )
        .cache(BadFallback::cache().fallback_on_failure(|key, _| json!(mischief::commit(&key.how))))
}
