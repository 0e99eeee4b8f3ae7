//! `song` with another shape of key.

use larder_sdk::prelude::*;

#[derive(Key)]
#[key(cache = "song", returns = Json)]
pub struct SongKey {
    id: String,
}

#[policy]
fn policy() -> Policy {
    Policy::new().cache(SongKey::cache())
}
