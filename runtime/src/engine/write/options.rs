//! What a caller can say about a change.

use std::time::Duration;

use crate::engine::commit::Dependents;
use crate::model::{Condition, Facts, Precondition};

/// How a change is to be made.
#[derive(Clone, Default)]
pub struct WriteOptions {
    /// The change cannot affect the caches that depend on this one.
    pub keeps_dependents: bool,
    /// It takes effect when this transaction is committed.
    pub transaction: Option<String>,
    /// Replaces the lifetime that the policy gives a value. The operator's own still caps it.
    pub lifetime: Option<Duration>,
    /// Of what is cached, and tested in the step that writes.
    pub condition: Option<Condition>,
    /// Of the value, at the origin if the cache writes through.
    pub precondition: Option<Precondition>,
    /// For the policy to see.
    pub facts: Facts,
}

impl WriteOptions {
    pub fn plain(keeps_dependents: bool) -> Self {
        Self { keeps_dependents, ..Self::default() }
    }

    pub fn dependents(&self) -> Dependents {
        Dependents::kept_if(self.keeps_dependents)
    }
}
