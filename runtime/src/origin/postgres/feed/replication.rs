//! Following a table by logical replication.

use std::sync::Arc;

use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::cursors::SlotCursor;
use super::session::{PATIENCE, Session};
use super::slots::Slots;
use super::watcher::Source;
use crate::origin::contract::Outcome;
use crate::origin::sql::LONGEST_POLL;
use crate::origin::{Audience, Changes, Fault};

/// One cache's replication.
pub struct Replication {
    source: Arc<Source>,
    slots: Arc<Slots>,
    /// A lone node's slot is temporary, so its connection waits here during a reload.
    stage: Arc<Mutex<Stage>>,
}

#[derive(Default)]
enum Stage {
    #[default]
    Closed,
    /// A new slot waits for the transactions that are running, however long they take.
    Opening(AbortOnDropHandle<Outcome<Session>>),
    Open(Box<Session>),
}

/// One follower's use of the stage.
struct Following {
    stage: OwnedMutexGuard<Stage>,
    cursor: String,
    audience: Audience,
    has_begun: bool,
}

impl Drop for Following {
    fn drop(&mut self) {
        // Another node may be next.
        if self.audience == Audience::AllNodes {
            *self.stage = Stage::Closed;
        } else if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            let stage = OwnedMutexGuard::mutex(&self.stage).clone();
            runtime.spawn(async move {
                sleep(PATIENCE).await;
                // The reload has ended the following, and an unread slot holds back WAL.
                if let Ok(mut stage) = stage.try_lock() {
                    *stage = Stage::Closed;
                }
            });
        }
    }
}

impl Replication {
    pub fn new(source: Arc<Source>, slots: Arc<Slots>) -> Self {
        Self { source, slots, stage: Arc::default() }
    }

    pub fn follow(
        &self,
        cursor: Option<String>,
        audience: Audience,
    ) -> BoxStream<'_, Outcome<Changes>> {
        let following = self.stage.clone().lock_owned().map(move |stage| {
            let following =
                Following { stage, cursor: cursor.unwrap_or_default(), audience, has_begun: false };
            stream::try_unfold(following, move |mut following| async move {
                let changes = self.next(&mut following).await;
                changes
                    .inspect_err(|_| *following.stage = Stage::Closed)
                    .map(|changes| Some((changes, following)))
            })
        });
        following.flatten_stream().boxed()
    }

    async fn next(
        &self,
        Following { stage, cursor, audience, has_begun }: &mut Following,
    ) -> Outcome<Changes> {
        loop {
            match &mut **stage {
                Stage::Closed => {
                    let opening = Session::open(
                        self.source.clone(),
                        self.slots.clone(),
                        SlotCursor::parse(cursor),
                        *audience,
                    );
                    **stage = Stage::Opening(AbortOnDropHandle::new(tokio::spawn(opening)));
                }
                Stage::Opening(opening) => {
                    let Ok(opened) = timeout(PATIENCE, opening).await else {
                        return Ok(Changes::stalled(
                            cursor.clone(),
                            "its replication slot is not ready; a new one waits for older transactions to end",
                        ));
                    };
                    **stage = Stage::Open(Box::new(
                        opened.map_err(|error| Fault::Failed.because(error.to_string()))??,
                    ));
                }
                Stage::Open(session) if !std::mem::replace(has_begun, true) => {
                    return Ok(session.news());
                }
                Stage::Open(session) => {
                    let silent = |_| Fault::Failed.because("the database has gone silent");
                    return timeout(LONGEST_POLL, session.next()).await.map_err(silent)?;
                }
            }
        }
    }
}
