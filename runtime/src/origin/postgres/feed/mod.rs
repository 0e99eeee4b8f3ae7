//! A table's change feed: by triggers and a log, or by logical replication.
//!
//! Either tells of rows. What neither sees, such as a migration, shows in the table's `Outline`.

mod cursors;
mod outline;
mod replication;
mod session;
mod set_up;
mod slots;
mod snapshot;
mod steps;
mod stream;
mod transactions;
mod triggers;
mod watcher;

use std::sync::Arc;

use async_trait::async_trait;
use futures_util::stream::BoxStream;

use self::replication::Replication;
use self::set_up::SetUp;
use self::slots::Slots;
use self::watcher::Source;
use super::catalog::Catalog;
use super::pool::Database;
use crate::model::FeedKind;
use crate::origin::contract::Outcome;
use crate::origin::sql::Mapping;
use crate::origin::{Audience, ChangeFeed, Changes, Script};

/// One cache's feed.
pub struct Feed {
    source: Arc<Source>,
    slots: Arc<Slots>,
    replication: Replication,
}

impl Feed {
    pub fn new(database: Arc<Database>, mapping: Arc<Mapping>, kind: FeedKind) -> Self {
        let source = Arc::new(Source {
            catalog: Catalog::new(database.feeds.clone(), mapping),
            database,
            kind,
        });
        let slots = Arc::new(Slots::new(source.clone()));
        Self { replication: Replication::new(source.clone(), slots.clone()), source, slots }
    }
}

#[async_trait]
impl ChangeFeed for Feed {
    fn follow(
        &self,
        cursor: Option<String>,
        audience: Audience,
    ) -> BoxStream<'_, Outcome<Changes>> {
        match self.source.kind {
            FeedKind::Triggers => triggers::follow(self.source.clone(), cursor),
            FeedKind::Replication => self.replication.follow(cursor, audience),
        }
    }

    async fn check(&self) -> Outcome<()> {
        let (_, outline) = self.source.inspect().await?;
        outline.check_followable(self.source.kind)
    }

    async fn prune(&self) -> Outcome<()> {
        triggers::prune(&self.source).await
    }

    async fn retained_bytes(&self) -> Outcome<Option<u64>> {
        match self.source.kind {
            FeedKind::Triggers => Ok(None),
            FeedKind::Replication => self.slots.look_after().await,
        }
    }

    async fn prepare(&self, dry_run: bool) -> Outcome<Option<Script>> {
        SetUp { source: &self.source, dry_run }.prepare().await.map(Some)
    }

    async fn remove(&self, dry_run: bool) -> Outcome<Option<Script>> {
        SetUp { source: &self.source, dry_run }.remove().await.map(Some)
    }
}
