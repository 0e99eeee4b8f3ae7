//! `song` with the same key and another predicate.

use larder_sdk::prelude::*;

#[derive(Key)]
#[key(cache = "song", returns = Json)]
pub struct SongKey {
    id: i64,
}

#[policy]
fn policy() -> Policy {
    let is_released = |song: &Json| song.get("draft") != Some(true);
    Policy::new().cache(SongKey::cache().expire_after_write(minutes(10)).cache_if(is_released))
}
