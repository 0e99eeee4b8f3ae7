//! `accounts` before it had an index.

use larder_sdk::prelude::*;

#[derive(Key)]
#[key(cache = "users", returns = Json, single_partition)]
pub struct User {
    id: String,
}

#[policy]
fn policy() -> Policy {
    Policy::new().cache(User::cache())
}
