//! The shapes of keys, as types, so that an impossible storage plan does not compile.

use crate::spec::{Plan, ValueKind};

/// How a key's entries are grouped.
pub trait Shape {
    /// The storage plan that is used unless the policy chooses one.
    fn automatic_plan(value: ValueKind) -> Plan;
}

/// A shape whose entries belong to partitions.
#[diagnostic::on_unimplemented(
    message = "an exact key has no partitions to store as hashes",
    note = "mark a part `#[key(partition)]`, or the key `single_partition`"
)]
pub trait HasPartitions: Shape {}

/// Each entry stands alone.
#[derive(Debug)]
pub enum Exact {}

/// Entries belong to partitions.
#[derive(Debug)]
pub enum Partitioned {}

/// Entries belong to partitions, within which some parts can be matched.
#[derive(Debug)]
pub enum Matchable {}

impl Shape for Exact {
    fn automatic_plan(_: ValueKind) -> Plan {
        Plan::Exact
    }
}

impl Shape for Partitioned {
    fn automatic_plan(value: ValueKind) -> Plan {
        match value {
            ValueKind::Boolean => Plan::Membership { cache_false: true },
            ValueKind::OneOf(names) => Plan::EnumSets(names),
            ValueKind::Json | ValueKind::Bytes => Plan::Indexed,
        }
    }
}

impl Shape for Matchable {
    fn automatic_plan(_: ValueKind) -> Plan {
        Plan::Indexed
    }
}

impl HasPartitions for Partitioned {}
impl HasPartitions for Matchable {}
