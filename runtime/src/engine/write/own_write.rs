//! A write that the caller makes to its own database.

use std::sync::Arc;

use bytes::Bytes;

use super::through::WriteThrough;
use crate::engine::commit::{Dependents, Fence};
use crate::engine::context::Context;
use crate::model::{Error, Key};

/// A write under way. If it is dropped before it ends, its key is invalidated: the database may
/// have committed it.
pub struct OwnWrite {
    writer: Arc<WriteThrough>,
    context: Arc<Context>,
    key: Key,
    dependents: Dependents,
    fence: Option<Fence>,
    has_ended: bool,
}

impl OwnWrite {
    pub async fn begin(
        writer: Arc<WriteThrough>,
        context: Arc<Context>,
        key: Key,
        dependents: Dependents,
    ) -> Self {
        let fence = Some(writer.fence(&key).await);
        Self { writer, context, key, dependents, fence, has_ended: false }
    }

    /// Takes the row as it is stored, or its absence, if that is known.
    pub async fn end(mut self, stored: Option<Option<Bytes>>) -> Result<(), Error> {
        let stored = stored.zip(self.fence.take());
        let committed = self.writer.confirm(self.key.clone(), stored, self.dependents).await;
        self.has_ended = true;
        committed.map(drop)
    }
}

impl Drop for OwnWrite {
    fn drop(&mut self) {
        if !self.has_ended {
            let (writer, key, dependents) =
                (self.writer.clone(), self.key.clone(), self.dependents);
            self.context.spawn(async move { writer.confirm(key, None, dependents).await });
        }
    }
}
