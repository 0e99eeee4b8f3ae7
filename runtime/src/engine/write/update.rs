//! One key of a write.

use crate::engine::commit::Fence;
use crate::model::{Facts, Value};

/// What a key is to become.
pub struct Update {
    /// None removes it.
    pub value: Option<Value>,
    pub facts: Facts,
    pub fence: Option<Fence>,
}
