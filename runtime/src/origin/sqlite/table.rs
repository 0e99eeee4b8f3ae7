//! Reading a table.

use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream;
use futures_util::{FutureExt, StreamExt};
use rusqlite::types::Value;
use rusqlite::{Connection, params_from_iter};
use tokio::sync::mpsc;

use super::database::{Database, FileId};
use super::values::{Output, of_part};
use crate::model::{Key, PartKind};
use crate::origin::contract::{Chunk, Outcome, RowStream};
use crate::origin::sql::{Column, Mapping, Shape, joined, only_row, quote};
use crate::origin::{ChangeFeed, Collection, Fault, Filter, Origin, Row, Writer};

pub struct Table {
    database: Arc<Database>,
    /// Apart, so that slow reads do not hold up the feed.
    pub(super) for_feed: Arc<Database>,
    mapping: Arc<Mapping>,
}

/// A connection, and the table as it is now.
pub(super) struct Access<'a> {
    pub connection: &'a Connection,
    pub mapping: &'a Mapping,
    pub shape: Shape,
    pub file: FileId,
}

impl Table {
    pub fn new(path: &Path, mapping: Mapping) -> Self {
        Self {
            database: Database::new(path),
            for_feed: Database::new(path),
            mapping: Arc::new(mapping),
        }
    }

    pub(super) async fn access<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Access) -> Outcome<T> + Send + 'static,
    ) -> Outcome<T> {
        self.access_by(&self.database, work).await
    }

    pub(super) async fn access_by<T: Send + 'static>(
        &self,
        connections: &Arc<Database>,
        work: impl FnOnce(&Access) -> Outcome<T> + Send + 'static,
    ) -> Outcome<T> {
        let (mapping, database) = (self.mapping.clone(), connections.name());
        let accessing = move |connection: &mut Connection, file| {
            let mut describe = connection
                .prepare_cached("SELECT name, type, hidden FROM pragma_table_xinfo(?1)")?;
            let column = |row: &rusqlite::Row| {
                Ok(Column { name: row.get(0)?, kind: row.get(1)?, is_generated: row.get(2)? })
            };
            let columns: Vec<_> =
                describe.query_map([&mapping.table], column)?.collect::<Result<_, _>>()?;
            if columns.is_empty() {
                return Err(Fault::Misconfigured
                    .because(format!("{database} has no table `{}`", mapping.table)));
            }
            work(&Access {
                connection,
                shape: mapping.shape(quote(&mapping.table), columns)?,
                mapping: &mapping,
                file,
            })
        };
        connections.run(accessing).await
    }

    /// The rows of `FROM …`, which `source` gives with its values.
    fn stream(
        &self,
        source: impl FnOnce(&Access) -> Outcome<(String, Vec<Value>)> + Send + 'static,
    ) -> RowStream<'_> {
        let (send, mut chunks) = mpsc::channel(2);
        let selecting = self.access(move |table| {
            let ((from, values), mut chunk) = (source(table)?, Chunk::default());
            table.select(&from, values, |row| {
                chunk.push(row).is_none_or(|full| send.blocking_send(full).is_ok())
            })?;
            Ok(chunk.rows)
        });
        stream::select(
            stream::poll_fn(move |context| chunks.poll_recv(context)).map(Ok),
            selecting.into_stream(),
        )
        .boxed()
    }
}

impl Access<'_> {
    /// The key's columns as text, as the cache's parts spell them.
    pub fn key_texts(&self, row: &str) -> String {
        joined(self.shape.key.iter().zip(&self.mapping.cache.parts), ", ", |(column, part)| {
            let column = format!("{row}.{}", quote(&column.name));
            match part.kind {
                PartKind::Boolean => {
                    format!("CASE {column} WHEN 1 THEN 'true' WHEN 0 THEN 'false' END")
                }
                _ => format!("CAST({column} AS TEXT)"),
            }
        })
    }

    pub fn key_values(&self, key: &Key) -> Vec<Value> {
        let parts = self.mapping.cache.parts.iter().zip(self.mapping.texts_of(key));
        parts.map(|(part, text)| of_part(&part.kind, Some(text))).collect()
    }

    /// The SQL and the values for a filter.
    pub fn condition(&self, filter: &Filter) -> Outcome<(String, Vec<Value>)> {
        let conditions = self.mapping.conditions(filter, &self.shape)?;
        let parts =
            self.mapping.cache.parts.iter().take(conditions.len() - filter.index.iter().count());
        let kinds = parts.map(|part| &part.kind).chain([&PartKind::Text]);
        let values = conditions
            .iter()
            .zip(kinds)
            .map(|((_, text), kind)| of_part(kind, Some(text.clone())))
            .collect();
        Ok((equal(conditions.iter().map(|&(column, _)| column)), values))
    }

    /// Passes on the rows of `FROM …`, in which the table is `t`, until `take` wants no more.
    pub fn select(
        &self,
        from: &str,
        values: Vec<Value>,
        mut take: impl FnMut(Row) -> bool,
    ) -> Outcome<()> {
        let mut statement =
            self.connection.prepare(&format!("SELECT t.*, {} FROM {from}", self.key_texts("t")))?;
        let width = statement.column_count() - self.shape.key.len();
        let output = Output::of(&statement, width);
        let mut rows = statement.query(params_from_iter(values))?;
        while let Some(row) = rows.next()? {
            let key = self.mapping.key_of((width..).map(|column| row.get(column).ok().flatten()));
            if let Some(key) = key
                && !take(Row { key, bytes: output.object(row)?.into() })
            {
                break;
            }
        }
        Ok(())
    }

    pub fn rows_with(&self, key: &Key) -> Outcome<Vec<Row>> {
        let (from, mut rows) =
            (format!("{} t WHERE {}", self.shape.table, equal(&self.shape.key)), Vec::new());
        self.select(&from, self.key_values(key), |row| {
            rows.push(row);
            true
        })?;
        Ok(rows)
    }
}

/// Compares each column with the parameter of its position.
pub(super) fn equal<'a>(columns: impl IntoIterator<Item = &'a Column>) -> String {
    joined(columns.into_iter().zip(1..), "", |(column, n)| {
        format!("t.{} = ?{n} AND ", quote(&column.name))
    }) + "1"
}

#[async_trait]
impl Origin for Table {
    fn describe(&self) -> String {
        format!("{}, table {}", self.database.name(), self.mapping.table)
    }

    async fn check(&self) -> Outcome<()> {
        self.access(|_| Ok(())).await
    }

    async fn read(&self, key: &Key) -> Outcome<Option<Bytes>> {
        let key = key.clone();
        self.access(move |table| only_row(table.rows_with(&key)?, &key)).await
    }

    fn collection(&self) -> Option<&dyn Collection> {
        Some(self)
    }

    fn writer(&self) -> Option<&dyn Writer> {
        Some(self)
    }

    fn feed(&self) -> Option<&dyn ChangeFeed> {
        Some(self)
    }
}

impl Collection for Table {
    fn read_many<'a>(&'a self, keys: &'a [Key]) -> RowStream<'a> {
        let keys = self.mapping.keys_as_json(keys);
        self.stream(move |table| {
            let matches = joined(table.shape.key.iter().zip(0..), " AND ", |(column, n)| {
                format!("t.{} = wanted.value->>{n}", quote(&column.name))
            });
            let from =
                format!("json_each(?1) wanted CROSS JOIN {} t ON {matches}", table.shape.table);
            Ok((from, vec![Value::Text(keys)]))
        })
    }

    fn select(&self, filter: Filter) -> RowStream<'_> {
        self.stream(move |table| {
            let (condition, values) = table.condition(&filter)?;
            Ok((format!("{} t WHERE {condition}", table.shape.table), values))
        })
    }
}
