//! Describes itself at enormous length.

mod mischief;

use larder_sdk::prelude::*;

#[derive(Choice)]
pub enum Only {
    One,
}

#[derive(Key)]
#[key(cache = "giant", returns = enum Only, single_partition)]
pub struct Giant;

#[policy]
fn policy() -> Policy {
    Policy::new().cache(
        Giant::cache().storage(storage::EnumSets::named(|_| mischief::commit("giant").leak())),
    )
}
