//! The smallest policy: bytes under a text key, with no hooks.

use larder_sdk::prelude::*;

/// Any bytes.
#[derive(Key)]
#[key(cache = "kv", returns = Bytes)]
pub struct KvKey {
    pub key: String,
}

#[policy]
fn kv() -> Policy {
    Policy::new().cache(KvKey::cache())
}
