//! Reading a table.

use std::future::ready;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream;
use futures_util::{StreamExt, TryFutureExt, TryStreamExt};
use tokio_postgres::types::Type;

use super::catalog::{Catalog, Relation, array};
use super::feed::Feed;
use super::pool::{Database, Untyped};
use super::write::Rows;
use crate::model::{FeedKind, Key};
use crate::origin::contract::{Outcome, RowStream, in_chunks};
use crate::origin::sql::{Column, Mapping, joined, only_row, quote};
use crate::origin::{ChangeFeed, Collection, Filter, Origin, Writer};

/// A table or a view.
pub struct Table {
    catalog: Arc<Catalog>,
    rows: Rows,
    feed: Feed,
}

impl Table {
    pub fn new(database: Arc<Database>, mapping: Mapping, feed: FeedKind) -> Self {
        let mapping = Arc::new(mapping);
        let catalog = Arc::new(Catalog::new(database.requests.clone(), mapping.clone()));
        Self { rows: Rows::new(catalog.clone()), feed: Feed::new(database, mapping, feed), catalog }
    }

    /// The rows that meet a condition. None if a column's type cannot hold one of the texts.
    async fn rows_where(
        &self,
        relation: &Relation,
        condition: String,
        texts: Vec<String>,
    ) -> Outcome<Option<RowStream<'_>>> {
        let sql =
            format!("SELECT {} FROM {} t WHERE {condition}", output(relation), relation.table);
        let parameters =
            texts.into_iter().map(|text| (Untyped(Some(text)), Type::UNKNOWN)).collect();
        let rows = self.catalog.pool.select(relation.settings(), &sql, parameters).await?;
        Ok(rows.map(|rows| {
            in_chunks(rows.try_filter_map(|row| ready(Ok(read_row(&self.catalog.mapping, &row)))))
        }))
    }

    async fn rows_with(
        &self,
        relation: Arc<Relation>,
        keys: &[Key],
    ) -> Outcome<Option<RowStream<'_>>> {
        let texts = Vec::from_iter(keys.iter().map(|key| self.catalog.mapping.texts_of(key)));
        if let [texts] = &texts[..] {
            return self
                .rows_where(&relation, equal(&relation, &relation.key), texts.clone())
                .await;
        }
        // An array has no arrays for items, so such keys are read one by one.
        if relation.key.iter().any(|column| column.kind.ends_with("[]")) {
            return Ok(None);
        }
        let wanted = joined(relation.key.iter().zip(1..), ", ", |(column, n)| {
            format!("coalesce(${n}, ARRAY[{}])", relation.null_like(column))
        });
        let condition = format!(
            "({}) IN (SELECT * FROM unnest({wanted}))",
            relation.key_columns(|column| format!("t.{column}"))
        );
        let arrays =
            (0..relation.key.len()).map(|part| array(texts.iter().map(|texts| &texts[part])));
        self.rows_where(&relation, condition, arrays.collect()).await
    }
}

/// The row as JSON, then its key.
pub(super) fn output(relation: &Relation) -> String {
    format!("to_json(t.*)::text, {}", relation.key_columns(|column| format!("t.{column}::text")))
}

/// Takes a row of [`output`]. None if its key columns are no key of this cache.
pub(super) fn read_row(mapping: &Mapping, row: &tokio_postgres::Row) -> Option<crate::origin::Row> {
    let key = mapping.key_of((1..=mapping.cache.parts.len()).map(|column| row.get(column)))?;
    Some(crate::origin::Row { key, bytes: row.get::<_, String>(0).into() })
}

/// Compares each column with the untyped parameter of its position.
fn equal<'a>(relation: &Relation, columns: impl IntoIterator<Item = &'a Column>) -> String {
    joined(columns.into_iter().zip(1..), "", |(column, n)| {
        format!("t.{} = coalesce(${n}, {}) AND ", quote(&column.name), relation.null_like(column))
    }) + "true"
}

#[async_trait]
impl Origin for Table {
    fn describe(&self) -> String {
        format!("{}, table {}", self.catalog.pool.name, self.catalog.mapping.table)
    }

    async fn check(&self) -> Outcome<()> {
        let table = &self.catalog.look_up().await?.table;
        self.catalog
            .pool
            .query(&format!("SELECT (t.*)::text FROM {table} t LIMIT 0"), &[])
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
        Some(&self.rows)
    }

    fn feed(&self) -> Option<&dyn ChangeFeed> {
        Some(&self.feed)
    }
}

impl Collection for Table {
    fn read_many<'a>(&'a self, keys: &'a [Key]) -> RowStream<'a> {
        let started = async move {
            Ok(match self.catalog.as_it_is_now(|relation| self.rows_with(relation, keys)).await? {
                Some(rows) => rows,
                // A key that its column's type cannot hold has no row, and must not fail the others.
                None if keys.len() > 1 => {
                    let (left, right) = keys.split_at(keys.len() / 2);
                    self.read_many(left).chain(self.read_many(right)).boxed()
                }
                None => stream::empty().boxed(),
            })
        };
        started.try_flatten_stream().boxed()
    }

    fn select(&self, filter: Filter) -> RowStream<'_> {
        let started = async move {
            let selecting = async |relation: Arc<Relation>| {
                let (columns, texts): (Vec<_>, Vec<_>) =
                    self.catalog.mapping.conditions(&filter, &relation)?.into_iter().unzip();
                self.rows_where(&relation, equal(&relation, columns), texts).await
            };
            Ok(self
                .catalog
                .as_it_is_now(&selecting)
                .await?
                .unwrap_or_else(|| stream::empty().boxed()))
        };
        started.try_flatten_stream().boxed()
    }
}
