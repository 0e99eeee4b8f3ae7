//! A table's change feed.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use foldhash::fast::FixedState;
use futures_util::stream::BoxStream;
use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension, ToSql};

use super::database::{Database, FileId};
use super::table::{Access, Table};
use crate::model::random_u64;
use crate::origin::contract::{MAX_CHANGES, Outcome};
use crate::origin::sql::{PRUNING_INTERVAL, RETENTION, fill_in, polling, warn_of_growth};
use crate::origin::{Audience, ChangeFeed, Changes, Script};

struct Reader {
    database: Arc<Database>,
    /// A file's `data_version` means something only on the connection that read it.
    watcher: Option<(FileId, u64, Connection)>,
    pruned: Instant,
}

#[async_trait]
impl ChangeFeed for Table {
    fn follow(&self, cursor: Option<String>, _: Audience) -> BoxStream<'_, Outcome<Changes>> {
        let reader = Arc::new(Mutex::new(Reader {
            database: self.for_feed.clone(),
            watcher: None,
            pruned: Instant::now(),
        }));
        polling(cursor, move |cursor| {
            let reader = reader.clone();
            self.access_by(&self.for_feed, move |table| reader.lock().poll(table, &cursor))
        })
    }

    async fn prune(&self) -> Outcome<()> {
        self.access(|table| prune(table.connection)).await
    }

    async fn prepare(&self, dry_run: bool) -> Outcome<Option<Script>> {
        self.access(move |table| run(table, PREPARE, dry_run)).await
    }

    async fn remove(&self, dry_run: bool) -> Outcome<Option<Script>> {
        let removing = move |table: &Access| {
            let others = "SELECT 1 FROM sqlite_master WHERE type = 'trigger' AND name GLOB 'larder_v1_*' AND NOT name GLOB ?1 || '*'";
            let versions = "SELECT 1 FROM sqlite_master WHERE name = 'larder_versions_v1'";
            let tables = if table.connection.prepare(others)?.exists([feed_name(table)])? {
                // The log keeps its rows, as a missing one is a gap to the other feeds. The first release kept no versions.
                match table.connection.prepare(versions)?.exists([])? {
                    true => "DELETE FROM larder_versions_v1 WHERE writer GLOB '*:{feed}';",
                    false => "",
                }
            } else {
                "DROP TABLE IF EXISTS larder_changes_v1;\nDROP TABLE IF EXISTS larder_versions_v1;"
            };
            run(table, &format!("BEGIN IMMEDIATE;\n{DROP_TRIGGERS}\n{tables}\nCOMMIT;\n"), dry_run)
        };
        self.access(removing).await
    }
}

pub const PREPARE: &str = include_str!("prepare.sql");

/// Those that have gone with a renamed table too.
const DROP_TRIGGERS: &str = "DROP TRIGGER IF EXISTS {feed}_insert;\nDROP TRIGGER IF EXISTS {feed}_update;\nDROP TRIGGER IF EXISTS {feed}_delete;";

/// A script for one table. `key_texts` gives the SQL for the key of a trigger's `OLD` or `NEW` row.
pub fn script_for(
    script: &str,
    feed: &str,
    table: &str,
    key_texts: impl Fn(&str) -> String,
) -> String {
    let drops = fill_in(DROP_TRIGGERS, &[("feed", feed)]);
    let (old_key, new_key) = (key_texts("OLD"), key_texts("NEW"));
    fill_in(
        script,
        &[
            ("feed", feed),
            ("table", table),
            ("old_key", &old_key),
            ("new_key", &new_key),
            ("drop_triggers", &drops),
        ],
    )
}

fn run(table: &Access, script: &str, dry_run: bool) -> Outcome<Option<Script>> {
    let sql = script_for(script, &feed_name(table), &table.shape.table, |row| table.key_texts(row));
    if !dry_run {
        table
            .connection
            .execute_batch(&sql)
            .inspect_err(|_| _ = table.connection.execute_batch("ROLLBACK"))?;
    }
    Ok(Some(Script { sql, notes: Vec::new() }))
}

pub(super) fn feed_name(table: &Access) -> String {
    table.shape.feed_name(&table.mapping.table.to_lowercase())
}

fn prune(connection: &Connection) -> Outcome<()> {
    let pruning = "DELETE FROM larder_changes_v1 WHERE logged_at < strftime('%s', 'now') - ?1";
    Ok(connection.execute(pruning, [RETENTION.as_secs() as i64]).map(drop)?)
}

impl Reader {
    /// A cursor is the file, its schema's version and the last serial. A new file or schema may have lost changes.
    fn poll(&mut self, table: &Access, cursor: &str) -> Outcome<Changes> {
        let (connection, feed) = (table.connection, feed_name(table));
        let number = |sql, parameters: &[&dyn ToSql]| {
            connection
                .prepare_cached(sql)?
                .query_row(parameters, |row| row.get::<_, i64>(0))
                .optional()
        };
        let snapshot = connection.unchecked_transaction()?;
        if number(
            "SELECT count(*) FROM sqlite_master WHERE type = 'trigger' AND name LIKE ?1 || '%' AND tbl_name = ?2 COLLATE NOCASE",
            &[&feed, &table.mapping.table],
        )? != Some(3)
        {
            return Ok(table.mapping.unprepared_changes(cursor, &self.file_version(table.file)?));
        }
        let schema =
            FixedState::default().hash_one((table.file, number("PRAGMA schema_version", &[])?));
        let head = number("SELECT seq FROM sqlite_sequence WHERE name = 'larder_changes_v1'", &[])?
            .unwrap_or_default();
        let seen =
            cursor.strip_prefix(&format!("{schema} ")).and_then(|seen| seen.parse::<i64>().ok());
        let mut records = None;
        if let Some(seen) = seen
            && number("SELECT count(*) FROM larder_changes_v1 WHERE serial > ?1", &[&seen])?
                == Some(head - seen)
        {
            let mut unseen = connection.prepare_cached(
                "SELECT key FROM larder_changes_v1 WHERE serial > ?1 AND +feed = ?2 LIMIT ?3",
            )?;
            let keys = unseen.query_map((seen, &feed, MAX_CHANGES as i64), |row| {
                Ok(serde_json::from_str(&row.get::<_, String>(0)?).ok())
            })?;
            records = Some(keys.collect::<Result<_, _>>()?);
        }
        drop(snapshot);
        if self.pruned.elapsed() > PRUNING_INTERVAL {
            self.pruned = Instant::now();
            prune(connection).unwrap_or_else(warn_of_growth);
        }
        Ok(Changes::new(table.mapping.outdated(records), format!("{schema} {head}")))
    }

    /// Changes with every commit to any table of the file.
    fn file_version(&mut self, file: FileId) -> Outcome<String> {
        let (_, id, watcher) = match self.watcher.take().filter(|(watched, ..)| *watched == file) {
            Some(watcher) => self.watcher.insert(watcher),
            None => self.watcher.insert((file, random_u64(), self.database.open()?)),
        };
        Ok(format!(
            "{id:x}.{}",
            watcher.query_row("PRAGMA data_version", [], |row| row.get::<_, i64>(0))?
        ))
    }
}
