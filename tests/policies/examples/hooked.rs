//! For the benchmark: a cache with a key hook and a refresh hook, beside one with neither.

use larder_sdk::prelude::*;

#[derive(Key)]
#[key(cache = "hooked", returns = Json)]
pub struct Hooked {
    #[key(normalize = str::to_lowercase)]
    key: String,
}

#[derive(Key)]
#[key(cache = "simple", returns = Json)]
pub struct Simple {
    key: String,
}

#[policy]
fn hooked() -> Policy {
    let max_age = |value: &Json| value.get("max_age_ms").map(millis);
    let hooked = Hooked::cache().refresh_in_background_if(move |value, entry| {
        max_age(value).is_some_and(|max| entry.age > max)
    });
    Policy::new().cache(hooked).cache(Simple::cache())
}
