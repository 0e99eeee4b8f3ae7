//! Storage plans, for [`Cache::storage`](crate::Cache::storage).
//!
//! | Key | Result | Automatic plan | Also possible |
//! | --- | --- | --- | --- |
//! | exact | any | [`Exact`] | |
//! | partitioned | `bool` | [`Membership::TrueAndFalse`] | [`Membership::TrueOnly`], [`Indexed`] |
//! | partitioned | enum | [`EnumSets`] | [`Indexed`] |
//! | partitioned | JSON, bytes | [`Indexed`] | |
//! | with a matchable part | any | [`Indexed`] | |
//!
//! ```
//! # use larder_sdk::prelude::*;
//! #[derive(Key)]
//! #[key(cache = "follow", returns = bool)]
//! struct Follow { #[key(partition)] artist: i64, account: i64 }
//!
//! Follow::cache().storage(storage::Membership::TrueOnly);
//! ```
//!
//! No other combination compiles: sets for JSON,
//!
//! ```compile_fail,E0271
//! # use larder_sdk::prelude::*;
//! #[derive(Key)]
//! #[key(cache = "follow", returns = Json)]
//! struct Follow { #[key(partition)] artist: i64, account: i64 }
//!
//! Follow::cache().storage(storage::Membership::TrueOnly);
//! ```
//!
//! sets with a matchable part,
//!
//! ```compile_fail,E0271
//! # use larder_sdk::prelude::*;
//! #[derive(Key)]
//! #[key(cache = "follow", returns = bool)]
//! struct Follow { #[key(partition)] artist: i64, #[key(matchable)] account: i64 }
//!
//! Follow::cache().storage(storage::Membership::TrueOnly);
//! ```
//!
//! or hashes for an exact key.
//!
//! ```compile_fail,E0277
//! # use larder_sdk::prelude::*;
//! #[derive(Key)]
//! #[key(cache = "song", returns = Json)]
//! struct Song { id: i64 }
//!
//! Song::cache().storage(storage::Indexed);
//! ```

use crate::spec::Plan;
use crate::{Choice, Key, codec, shape};

/// A storage plan that can hold the cache of `K`.
pub trait Storage<K> {
    /// The plan, as the host is told it.
    fn plan(self) -> Plan;
}

/// One value for each key.
#[derive(Clone, Copy, Debug)]
pub struct Exact;

impl<K: Key<Shape = shape::Exact>> Storage<K> for Exact {
    fn plan(self) -> Plan {
        Plan::Exact
    }
}

/// One hash for each partition.
#[derive(Clone, Copy, Debug)]
pub struct Indexed;

impl<K: Key<Shape: shape::HasPartitions>> Storage<K> for Indexed {
    fn plan(self) -> Plan {
        Plan::Indexed
    }
}

/// Sets of members for each partition, for booleans.
#[derive(Clone, Copy, Debug)]
pub enum Membership {
    /// Both results are cached.
    TrueAndFalse,
    /// False is returned and not cached.
    TrueOnly,
}

impl<K: Key<Shape = shape::Partitioned, Codec = codec::Boolean>> Storage<K> for Membership {
    fn plan(self) -> Plan {
        Plan::Membership { cache_false: matches!(self, Self::TrueAndFalse) }
    }
}

/// One set for each partition and value of an enum.
#[derive(Debug)]
pub struct EnumSets<E>(fn(E) -> &'static str);

impl<E> EnumSets<E> {
    /// Chooses the name of each value's set. The automatic plan uses the value's own name.
    pub fn named(name: fn(E) -> &'static str) -> Self {
        Self(name)
    }
}

impl<K, E: Choice> Storage<K> for EnumSets<E>
where
    K: Key<Shape = shape::Partitioned, Codec = codec::OneOf, Value = E>,
{
    fn plan(self) -> Plan {
        let values = E::NAMES.iter().filter_map(|name| E::from_name(name));
        Plan::EnumSets(values.map(|value| self.0(value).to_owned()).collect())
    }
}
