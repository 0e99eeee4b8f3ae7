//! `larder origin prepare` and `remove`.
//!
//! Neither may deadlock the application, or hold it up for long. So each step is a transaction that waits only
//! for its first lock on a table of the application's, and only briefly. One that finds a lock taken is tried again.

use std::time::{Duration, Instant};

use tokio_postgres::error::SqlState;

use super::outline::Outline;
use super::steps::{Steps, as_statement};
use super::watcher::Source;
use crate::model::FeedKind;
use crate::origin::contract::Outcome;
use crate::origin::postgres::catalog::{Catalog, Relation};
use crate::origin::sql::{feed_name, fill_in};
use crate::origin::{Fault, Script};

const PAUSE_BETWEEN_ATTEMPTS: Duration = Duration::from_millis(400);
const TIME_TO_GIVE_UP: Duration = Duration::from_secs(15);

/// One run of either command.
pub struct SetUp<'a> {
    pub source: &'a Source,
    pub dry_run: bool,
}

impl SetUp<'_> {
    pub async fn prepare(&self) -> Outcome<Script> {
        let (relation, outline) = self.source.inspect().await?;
        let (feed, kind) = (relation.feed(), self.source.kind);
        // A migration may be written before the server has its settings.
        outline.check_followable(if self.dry_run { FeedKind::Triggers } else { kind })?;
        if outline.is_materialized_view() {
            return Err(Fault::Misconfigured.because(format!(
                "{} is a materialized view, which is followed with no set-up",
                relation.table
            )));
        }
        let mut steps = Steps::new(relation.table.clone(), relation.schema.clone());
        steps.blocks.push(fill_in(
            include_str!("versions.sql"),
            &[("schema", &steps.schema), ("versions_text", &steps.text_of("versions"))],
        ));
        for (other, is_of_triggers) in self.feeds(&steps.table, Some(&relation)).await? {
            if other != feed || is_of_triggers != (kind == FeedKind::Triggers) {
                steps.take_away(&other, is_of_triggers, &outline.members);
            }
        }
        match kind {
            FeedKind::Triggers => steps.add_triggers(&relation, &outline),
            FeedKind::Replication => {
                outline.check_publishable(&relation).map(|()| steps.publish(&relation, &outline))?
            }
        }
        Ok(Script { sql: self.run(&steps).await?, notes: self.notes().await? })
    }

    pub async fn remove(&self) -> Outcome<Script> {
        let catalog = &self.source.catalog;
        let ((table, schema), relation) = match catalog.names().await {
            Ok(names) => (names, catalog.look_up().await.ok()),
            Err(missing) => return self.remove_orphans().await?.ok_or(missing),
        };
        let (outline, mut steps) =
            (Outline::of(&catalog.pool, &table, "larder_v1_").await?, Steps::new(table, schema));
        let feeds = self.feeds(&steps.table, relation.as_deref()).await?;
        feeds.iter().for_each(|(feed, is_of_triggers)| {
            steps.take_away(feed, *is_of_triggers, &outline.members)
        });
        // Its slots outlive a publication that was dropped by hand.
        let own = relation.map(|relation| relation.feed());
        own.iter()
            .filter(|&own| feeds.iter().all(|(feed, _)| feed != own))
            .for_each(|own| steps.take_away(own, false, &outline.members));
        steps.drop_versions(feeds.iter().map(|(feed, _)| feed).chain(&own));
        Ok(Script { sql: self.run(&steps).await?, notes: Vec::new() })
    }

    /// What dropped tables have left. None if there is nothing.
    async fn remove_orphans(&self) -> Outcome<Option<Script>> {
        let Catalog { pool, mapping, .. } = &self.source.catalog;
        let rows =
            pool.query(include_str!("orphans.sql"), std::slice::from_ref(&mapping.table)).await?;
        let Some(first) = rows.first() else { return Ok(None) };
        let mut steps = Steps::new(mapping.table.clone(), first.get(2));
        let feeds = Vec::from_iter(rows.iter().map(|row| (row.get::<_, String>(0), row.get(1))));
        feeds.iter().for_each(|(feed, is_of_triggers)| steps.take_away(feed, *is_of_triggers, &[]));
        steps.drop_versions(feeds.iter().map(|(feed, _)| feed));
        Ok(Some(Script { sql: self.run(&steps).await?, notes: Vec::new() }))
    }

    /// The table's feeds for this key, and those that a migration has left with no key. With each, whether it is of triggers.
    async fn feeds(
        &self,
        table: &str,
        relation: Option<&Relation>,
    ) -> Outcome<Vec<(String, bool)>> {
        let rows = self
            .source
            .catalog
            .pool
            .query(include_str!("leftovers.sql"), &[table.to_owned()])
            .await?;
        let is_anothers = |feed: &str, text: &str, relation: &Relation| {
            // Its function or its comment has `ARRAY[NEW."a"::text, NEW."b"::text]`.
            let key =
                text.split_once("ARRAY[NEW.").and_then(|(_, rest)| rest.split_once("::text]"));
            let columns = Vec::from_iter(key.iter().flat_map(|(key, _)| key.split("::text, NEW.")));
            let exists = |quoted: &&str| {
                relation
                    .columns
                    .iter()
                    .any(|column| crate::origin::sql::quote(&column.name) == *quoted)
            };
            feed != relation.feed()
                && feed == feed_name(table, &columns.join(", "))
                && columns.iter().all(exists)
        };
        let found = rows
            .iter()
            .map(|row| (row.get::<_, &str>(0), row.get::<_, Option<&str>>(1).unwrap_or_default()));
        let ours = found.filter(|(feed, text)| {
            relation.is_none_or(|relation| !is_anothers(feed, text, relation))
        });
        Ok(ours.map(|(feed, text)| (feed.to_owned(), text.contains("TG_OP"))).collect())
    }

    /// What the operator should know of this server.
    async fn notes(&self) -> Outcome<Vec<String>> {
        let sql = match self.source.kind {
            FeedKind::Triggers => {
                "SELECT format('The publication %s now has Larder''s tables too. Create them at its subscribers, or those stop.', pubname) FROM pg_publication WHERE puballtables"
            }
            FeedKind::Replication => {
                "SELECT 'With Redis, a slot holds back WAL for as long as no node runs. Set `max_slot_wal_keep_size` to bound that.' WHERE current_setting('max_slot_wal_keep_size') = '-1'"
            }
        };
        Ok(self.source.catalog.pool.query(sql, &[]).await?.iter().map(|row| row.get(0)).collect())
    }

    /// Returns the whole script.
    async fn run(&self, steps: &Steps) -> Outcome<String> {
        let statements = Vec::from_iter(steps.blocks.iter().map(|block| as_statement(block)));
        let (pool, began) = (&self.source.catalog.pool, Instant::now());
        for statement in statements.iter().filter(|_| !self.dry_run) {
            loop {
                let connection = pool.connect().await?;
                let outcome = connection.batch_execute(statement).await;
                let Err(error) = connection.end(Ok(outcome)).await? else { break };
                if ![SqlState::LOCK_NOT_AVAILABLE, SqlState::OBJECT_IN_USE]
                    .iter()
                    .any(|code| error.code() == Some(code))
                {
                    return Err(pool.explain(&error));
                }
                if began.elapsed() > TIME_TO_GIVE_UP {
                    return Err(Fault::Failed.because(format!("other transactions kept {} or Larder's own tables locked; nothing is harmed, so run this again at a quieter time", steps.table)));
                }
                tokio::time::sleep(PAUSE_BETWEEN_ATTEMPTS.mul_f64(0.5 + fastrand::f64())).await;
            }
        }
        Ok(format!(
            "-- Each statement is best run as a transaction of its own, and is safe to run again.\n\n{}",
            statements.join("\n")
        ))
    }
}
