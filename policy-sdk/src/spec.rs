//! What a policy declares, as plain data. `wit/policy.wit` is the reference for each field.

use std::time::Duration;

/// Rewrites a part's text, or says why the part is refused.
pub type PartHook = fn(&str) -> Result<String, String>;

/// One part of a key.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Part {
    /// The query parameter. The parts of a composite are named `field.inner`.
    pub name: String,
    /// The values that it takes.
    pub kind: PartKind,
    /// What it does in the key.
    pub role: Role,
    /// Whether it can be null.
    pub nullable: bool,
    /// Its key hook.
    pub hook: Option<PartHook>,
    /// Whether another build of the policy may have another hook.
    #[cfg_attr(
        not(any(target_arch = "wasm32", test)),
        expect(dead_code, reason = "only a module tells its host")
    )]
    pub(crate) may_move: bool,
}

impl Part {
    #[doc(hidden)]
    pub fn unnamed(kind: PartKind, nullable: bool) -> Self {
        Self { name: String::new(), kind, role: Role::Plain, nullable, hook: None, may_move: false }
    }

    #[doc(hidden)]
    pub fn within(self, field: &str, role: Role) -> Self {
        let name = match self.name.as_str() {
            "" => field.to_owned(),
            inner => format!("{field}.{inner}"),
        };
        Self { name, role, ..self }
    }

    #[doc(hidden)]
    pub fn with_hook(self, hook: PartHook) -> Self {
        Self { hook: Some(hook), may_move: true, ..self }
    }
}

/// The values that a key part takes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PartKind {
    /// Any text.
    Text,
    /// A whole number.
    Integer {
        /// The least allowed.
        min: i64,
        /// The greatest allowed.
        max: u64,
    },
    /// `true` or `false`.
    Boolean,
    /// One of these names.
    OneOf(Vec<String>),
}

/// What a part does in its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Tells entries apart.
    Plain,
    /// Names the entry's partition.
    Partition,
    /// Can select entries of one partition for invalidation.
    Matchable,
}

/// What a cache holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ValueKind {
    /// Any JSON text.
    Json,
    /// Any bytes.
    Bytes,
    /// `true` or `false`.
    Boolean,
    /// One of these names, as a JSON string.
    OneOf(Vec<String>),
}

/// How a cache's entries are laid out in Redis.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Plan {
    /// One value for each key.
    Exact,
    /// One hash for each partition.
    Indexed,
    /// Sets of members, for booleans.
    Membership {
        /// Whether false is cached too.
        cache_false: bool,
    },
    /// One set for each value of an enum, under these names.
    EnumSets(Vec<String>),
}

/// What a miss does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MissPolicy {
    /// Load, and report a failure.
    Load,
    /// Load, and answer with the fallback on failure.
    FallbackOnFailure,
    /// Answer with the fallback at once, and load in the background.
    LoadInBackground,
}

/// Who shares one load of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SingleFlight {
    /// Nobody: each reader loads.
    None,
    /// The readers on one node.
    Local,
    /// The readers on all nodes.
    Redis,
}

/// A default that the operator's file can override. The methods of [`Cache`](crate::Cache) with
/// the same names say what each does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Setting {
    ExpireAfterWrite(Duration),
    ExpireAfterAccess(Duration),
    ExpiryJitter(u8),
    EarlyRefresh(Duration),
    StaleOnFailure(Duration),
    StaleOnTimeout(Duration),
    RememberAbsence(Duration),
    LoadTimeout(Duration),
    MaxConcurrentLoads(u32),
    MaxEntries(u64),
    SingleFlight(SingleFlight),
    RevalidateFor(Duration),
    SoftTimeout(Duration),
    MaxLoadsPerPartition(u32),
}

/// All that a cache declares besides its key, result and hooks.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Declaration {
    /// The storage plan.
    pub plan: Plan,
    /// What a miss does.
    pub miss_policy: MissPolicy,
    /// The policy's defaults.
    pub settings: Vec<Setting>,
    /// Whether other services share the cache.
    pub global: bool,
    /// The caches whose changes clear this one.
    pub depends_on: Vec<String>,
    /// Whether loading a missing entry clears the caches that depend on this one.
    pub miss_clears_dependents: bool,
    /// The names of its unique indexes.
    pub indexes: Vec<String>,
    /// The pinned version of the key hooks.
    pub key_version: Option<u32>,
    /// The headers that its rules may ask for.
    pub headers: Vec<String>,
    /// Whether its refresh rules may ask how often an entry was hit.
    pub counts_hits: bool,
    /// The operator's group of caches that share a limit on loads.
    pub load_group: Option<String>,
    /// How its keys are written on the Redis port.
    pub spelling: Option<String>,
}
