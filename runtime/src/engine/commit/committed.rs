//! What a commit tells its caller.

use crate::model::{Position, Stored};

/// What became of a change.
pub struct Committed {
    /// For each step or, from `Engine::change`, for each key.
    pub outcomes: Vec<Stored>,
    /// A node that has followed the log this far reflects every step.
    pub position: Position,
    /// The change is accepted, but other nodes see it only after a commit or once Redis is back.
    pub is_pending: bool,
    /// How many live values it has invalidated by their keys.
    pub removed: usize,
}

impl Committed {
    /// For changes that did nothing.
    pub fn of(outcomes: Vec<Stored>) -> Self {
        Self { outcomes, position: Position::default(), is_pending: false, removed: 0 }
    }

    /// With a later change's outcomes after its own.
    pub fn and(mut self, later: Self) -> Self {
        self.outcomes.extend(later.outcomes);
        self.position.advance_to(&later.position);
        Self {
            is_pending: self.is_pending || later.is_pending,
            removed: self.removed + later.removed,
            ..self
        }
    }

    /// For a change of one key.
    pub fn outcome(&self) -> Stored {
        self.outcomes.iter().copied().collect()
    }
}
