//! A table's change feed.

use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use futures_util::stream::BoxStream;
use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension, ToSql};

use super::Database;
use super::table::{Access, Table};
use crate::model::random_u64;
use crate::origin::contract::{MAX_CHANGES, Outcome};
use crate::origin::sql::{PRUNING_INTERVAL, RETENTION, polling, warn_of_growth};
use crate::origin::{ChangeFeed, Changes};

struct Reader {
    database: Arc<Database>,
    /// A file's `data_version` means something only on the connection that read it.
    watcher: Option<(u64, Connection)>,
    pruned: Instant,
}

#[async_trait]
impl ChangeFeed for Table {
    fn follow(&self, cursor: Option<String>) -> BoxStream<'_, Outcome<Changes>> {
        let reader = Arc::new(Mutex::new(Reader {
            database: self.database().clone(),
            watcher: None,
            pruned: Instant::now(),
        }));
        polling(cursor, move |cursor| {
            let reader = reader.clone();
            self.access(move |table| reader.lock().poll(table, &cursor))
        })
    }

    async fn prune(&self) -> Outcome<()> {
        self.access(|table| prune(table.connection)).await
    }

    async fn prepare(&self, dry_run: bool) -> Outcome<Option<String>> {
        let preparing = move |table: &Access| {
            let script = include_str!("prepare.sql")
                .replace("{feed}", &feed_name(table))
                .replace("{table}", &table.shape.table)
                .replace("{old_key}", &table.key_texts("OLD"))
                .replace("{new_key}", &table.key_texts("NEW"));
            if !dry_run {
                table
                    .connection
                    .execute_batch(&script)
                    .inspect_err(|_| _ = table.connection.execute_batch("ROLLBACK"))?;
            }
            Ok(Some(script))
        };
        self.access(preparing).await
    }
}

pub(super) fn feed_name(table: &Access) -> String {
    table.shape.feed_name(&table.mapping.table.to_lowercase())
}

fn prune(connection: &Connection) -> Outcome<()> {
    let pruning = "DELETE FROM larder_changes_v1 WHERE logged_at < strftime('%s', 'now') - ?1";
    Ok(connection.execute(pruning, [RETENTION.as_secs() as i64]).map(drop)?)
}

impl Reader {
    /// A cursor is the schema's version and the last serial. A new schema may have lost changes.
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
            "SELECT count(*) FROM sqlite_master WHERE type = 'trigger' AND name LIKE ?1 || '%'",
            &[&feed],
        )? != Some(3)
        {
            return Ok(table.mapping.unprepared_changes(cursor, &self.file_version()?));
        }
        let schema = number("PRAGMA schema_version", &[])?.unwrap_or_default();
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
        Ok(Changes {
            outdated: table.mapping.outdated(records),
            cursor: format!("{schema} {head}"),
        })
    }

    /// Changes with every commit to any table of the file.
    fn file_version(&mut self) -> Outcome<String> {
        let (id, watcher) = match &mut self.watcher {
            Some(watcher) => watcher,
            none => none.insert((random_u64(), self.database.open()?)),
        };
        Ok(format!(
            "{id:x}.{}",
            watcher.query_row("PRAGMA data_version", [], |row| row.get::<_, i64>(0))?
        ))
    }
}
