//! Reading a table.

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::ArcSwapOption;
use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream;
use futures_util::{StreamExt, TryFutureExt, TryStreamExt};

use super::pool::{Pool, as_texts};
use crate::model::Key;
use crate::origin::contract::{Outcome, RowStream, in_chunks};
use crate::origin::sql::{Column, Mapping, Shape, joined, only_row, quote};
use crate::origin::{ChangeFeed, Collection, Fault, Filter, Origin, Row, Writer};

const COLUMNS: &str = "\
    SELECT format('%I.%I', nspname, relname), attname::text, format_type(atttypid, -1), attgenerated <> '' OR attidentity = 'a',
        EXISTS (SELECT FROM pg_index WHERE indrelid = attrelid AND NOT indimmediate)
    FROM pg_attribute JOIN pg_class ON pg_class.oid = attrelid JOIN pg_namespace ON pg_namespace.oid = relnamespace
    WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped ORDER BY attnum";

pub struct Table {
    pub(super) pool: Arc<Pool>,
    pub(super) mapping: Mapping,
    shape: ArcSwapOption<Shape>,
    /// Such a constraint rules out `ON CONFLICT`.
    pub(super) defers_uniqueness: AtomicBool,
}

impl Table {
    pub fn new(pool: Arc<Pool>, mapping: Mapping) -> Self {
        Self { pool, mapping, shape: ArcSwapOption::empty(), defers_uniqueness: false.into() }
    }

    pub(super) async fn shape(&self) -> Outcome<Arc<Shape>> {
        match self.shape.load_full() {
            Some(shape) => Ok(shape),
            None => self.look_up_shape().await,
        }
    }

    /// The name is tried as it is spelled, then as SQL would fold it.
    pub(super) async fn look_up_shape(&self) -> Outcome<Arc<Shape>> {
        let name = &self.mapping.table;
        let mut rows = self.pool.query(COLUMNS, &[joined(name.split('.'), ".", quote)]).await?;
        if rows.is_empty() {
            rows = self.pool.query(COLUMNS, std::slice::from_ref(name)).await.unwrap_or_default();
        }
        let missing =
            || Fault::Misconfigured.because(format!("{} has no table `{name}`", self.pool.name));
        let table = rows.first().ok_or_else(missing)?.get(0);
        let columns = rows.iter().map(|row| Column {
            name: row.get(1),
            kind: row.get(2),
            is_generated: row.get(3),
        });
        let shape = Arc::new(self.mapping.shape(table, columns.collect())?);
        self.defers_uniqueness.store(rows.iter().any(|row| row.get(4)), Relaxed);
        self.shape.store(Some(shape.clone()));
        Ok(shape)
    }

    /// The rows that meet a condition. A text that does not fit its column fails before the first.
    async fn rows_where(
        &self,
        shape: &Shape,
        condition: &str,
        texts: &[String],
    ) -> Outcome<RowStream<'_>> {
        let sql = format!("SELECT {} FROM {} t WHERE {condition}", output(shape), shape.table);
        let connection = self.pool.connect().await?;
        let started = async {
            let mut rows =
                Box::pin(connection.query_typed_raw(&sql, as_texts(texts)).await?.fuse());
            Ok((rows.try_next().await?, rows))
        };
        let (first, rest) = match started.await {
            Ok(started) => started,
            Err(error) => {
                connection.release();
                return Err(self.pool.explain(&error));
            }
        };
        let rows =
            stream::iter(first.map(Ok)).chain(rest).map_err(|error| self.pool.explain(&error));
        let released = stream::once(async { connection.release() }).filter_map(async |()| None);
        Ok(in_chunks(rows.try_filter_map(|row| ready(Ok(self.row(&row)))).chain(released)))
    }

    /// None for a row whose key columns are no key of this cache.
    pub(super) fn row(&self, row: &tokio_postgres::Row) -> Option<Row> {
        let key = self
            .mapping
            .key_of((1..=self.mapping.cache.parts.len()).map(|column| row.get(column)))?;
        Some(Row { key, bytes: row.get::<_, String>(0).into() })
    }
}

/// The table's name is `schema.table`, and either may be quoted.
pub(super) fn schema_of(Shape { table, .. }: &Shape) -> &str {
    let is_outside_quotes =
        |&(at, _): &(usize, &str)| table[..at].matches('"').count().is_multiple_of(2);
    &table[..table.match_indices('.').find(is_outside_quotes).map_or(0, |(at, _)| at)]
}

/// The row as JSON, then its key.
pub(super) fn output(shape: &Shape) -> String {
    format!("to_json(t.*)::text, {}", shape.key_columns(|column| format!("t.{column}::text")))
}

/// Compares each column with the parameter of its position.
pub(super) fn equal<'a>(columns: impl IntoIterator<Item = &'a Column>) -> String {
    let comparisons = columns
        .into_iter()
        .zip(1..)
        .map(|(column, n)| format!("t.{} = ${n}::{}", quote(&column.name), column.kind));
    joined(comparisons.chain(["true".to_owned()]), " AND ", |comparison| comparison)
}

#[async_trait]
impl Origin for Table {
    fn describe(&self) -> String {
        format!("{}, table {}", self.pool.name, self.mapping.table)
    }

    async fn check(&self) -> Outcome<()> {
        self.pool
            .query(&format!("SELECT * FROM {} LIMIT 0", self.look_up_shape().await?.table), &[])
            .await
            .map(drop)
    }

    async fn read(&self, key: &Key) -> Outcome<Option<Bytes>> {
        only_row(self.read_many(std::slice::from_ref(key)).try_concat().await?, key)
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
        let started = async move {
            let shape = self.shape().await?;
            let (condition, texts) = if let [key] = keys {
                (equal(&shape.key), self.mapping.texts_of(key))
            } else {
                let wanted = joined(shape.key.iter().zip(0..), ", ", |(column, n)| {
                    format!("(wanted->>{n})::{}", column.kind)
                });
                let columns = shape.key_columns(|column| format!("t.{column}"));
                // Sorted, so that every key is converted before the first row is sent.
                let sorted =
                    format!("SELECT {wanted} FROM json_array_elements($1::json) wanted ORDER BY 1");
                (format!("({columns}) IN ({sorted})"), vec![self.mapping.keys_as_json(keys)])
            };
            match self.rows_where(&shape, &condition, &texts).await {
                // A key that its column's type cannot hold has no row, and must not fail the others.
                Err(error) if error.fault == Fault::Invalid && keys.len() > 1 => {
                    let (left, right) = keys.split_at(keys.len() / 2);
                    Ok(self.read_many(left).chain(self.read_many(right)).boxed())
                }
                Err(error) if error.fault == Fault::Invalid => Ok(stream::empty().boxed()),
                rows => rows,
            }
        };
        started.try_flatten_stream().boxed()
    }

    fn select(&self, filter: Filter) -> RowStream<'_> {
        let started = async move {
            let shape = self.shape().await?;
            let (columns, texts): (Vec<_>, Vec<_>) =
                self.mapping.conditions(&filter, &shape)?.into_iter().unzip();
            match self.rows_where(&shape, &equal(columns), &texts).await {
                Err(error) if error.fault == Fault::Invalid => Ok(stream::empty().boxed()),
                rows => rows,
            }
        };
        started.try_flatten_stream().boxed()
    }
}
