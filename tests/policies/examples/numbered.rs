//! A small policy, from which a test makes many by changing the digits of its cache's name in the module.

use larder_sdk::prelude::*;

#[derive(Key)]
#[key(cache = "one-of-many-caches-with-the-number-00", returns = String)]
pub struct Numbered {
    id: i64,
}

#[policy]
fn policy() -> Policy {
    Policy::new().cache(Numbered::cache())
}
