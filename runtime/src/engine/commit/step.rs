//! What a commit is made of.

use std::sync::Arc;
use std::time::Duration;

use crate::engine::tiers::Tiers;
use crate::memory::FillGuard;
use crate::model::{
    ClaimId, Entry, Error, Key, RawTarget, Region, Selection, Stored, Strength, Test, Value,
};
use crate::redis::{Debt, Receipt};

/// One change to the tiers.
#[expect(clippy::large_enum_variant, reason = "nearly every step is a write")]
pub enum Step {
    /// With no entry, it removes the one that the write has outdated, for the reason in `verdict`.
    Write {
        cache: Arc<Tiers>,
        key: Key,
        entry: Option<Entry>,
        /// The new value, stored or not, if the cache names targets.
        written: Option<Value>,
        verdict: Stored,
        terms: Option<Terms>,
    },
    Invalidate {
        cache: Arc<Tiers>,
        selection: Selection,
        strength: Strength,
    },
    Tag {
        region: Region,
        strength: Strength,
    },
    Raw(Vec<RawTarget>),
    /// What lies behind this cache has changed, which outdates only its dependents.
    InvalidateDependents(Arc<Tiers>),
}

impl Step {
    pub fn drop_entry(cache: &Arc<Tiers>, key: Key) -> Self {
        Self::Invalidate {
            cache: cache.clone(),
            selection: Selection::Entry(key),
            strength: Strength::Hard,
        }
    }

    /// A write that only removes the entry.
    pub fn removal(cache: &Arc<Tiers>, key: Key, verdict: Stored, terms: Option<Terms>) -> Self {
        Self::Write { cache: cache.clone(), key, entry: None, written: None, verdict, terms }
    }

    /// Replaces the lifetime that the policy gave a written value.
    pub fn living_for(mut self, lifetime: Option<Duration>) -> Self {
        if let Self::Write { cache, entry, .. } = &mut self {
            cache.rules.replace_lifetime(entry, lifetime);
        }
        self
    }

    pub fn clear(cache: &Arc<Tiers>) -> Self {
        Self::Invalidate {
            cache: cache.clone(),
            selection: Selection::all(),
            strength: Strength::Hard,
        }
    }
}

/// How a write stands to the origin.
pub enum Terms {
    /// The origin has it, and no change since this fence may have been overtaken by it.
    Confirmed(Fence),
    /// The origin is owed it.
    Behind(Debt),
    /// The origin has no part in it, and it happens only if the cached entry passes this test.
    If(Test),
}

/// A mark from before a write to the origin, which any change to the key since then voids.
pub enum Fence {
    Local(FillGuard),
    Shared(ClaimId),
}

/// Whether a step stored its value, and where the log has it.
pub type StepOutcome = Result<(Stored, Receipt), Error>;

/// What a change does to the caches that depend on its own.
#[derive(Clone, Copy, PartialEq)]
pub enum Dependents {
    Clear,
    Keep,
}

impl Dependents {
    pub fn kept_if(keeps: bool) -> Self {
        if keeps { Self::Keep } else { Self::Clear }
    }
}
