//! A cache that depends on one that another module declares.

use larder_sdk::prelude::*;

#[derive(Key)]
#[key(cache = "song", returns = Json)]
pub struct SongKey {
    id: i64,
}

#[derive(Key)]
#[key(cache = "charts", returns = Json)]
pub struct Charts;

#[policy]
fn policy() -> Policy {
    Policy::new().cache(Charts::cache().depends_on::<SongKey>())
}
