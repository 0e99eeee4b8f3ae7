//! What the handlers share.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use crate::engine::Engine;

/// The engine behind one HTTP port.
pub struct Service {
    pub engine: Arc<Engine>,
    /// Ends the responses that would never end by themselves.
    pub stopping: CancellationToken,
}
