//! What the database says of a cache's table: its columns, and how it spells the key.

use std::ops::Deref;
use std::sync::Arc;

use arc_swap::ArcSwapOption;

use super::pool::Pool;
use crate::origin::Fault;
use crate::origin::contract::Outcome;
use crate::origin::sql::{Column, Mapping, Shape, joined, quote};

const COLUMNS: &str = "\
    SELECT format('%I.%I', nspname, relname), quote_ident(nspname), attname::text, format_type(atttypid, -1),
        attgenerated <> '' OR attidentity = 'a', EXISTS (SELECT FROM pg_index WHERE indrelid = attrelid AND NOT indimmediate),
        CASE typtype WHEN 'e' THEN 'text' WHEN 'd' THEN format_type(typbasetype, -1) ELSE format_type(atttypid, -1) END
    FROM pg_attribute JOIN pg_class ON pg_class.oid = attrelid JOIN pg_namespace ON pg_namespace.oid = relnamespace
        JOIN pg_type ON pg_type.oid = atttypid
    WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped ORDER BY attnum";

/// Statements that make a transaction spell values as the database does by default.
pub const USUAL_SPELLING: &str = include_str!("spelling.sql");

/// Looks a table up, and remembers it.
pub struct Catalog {
    pub pool: Arc<Pool>,
    pub mapping: Arc<Mapping>,
    known: ArcSwapOption<Relation>,
}

/// A table as it was last found.
#[derive(PartialEq)]
pub struct Relation {
    shape: Shape,
    /// Quoted.
    pub schema: String,
    /// Such a constraint rules out `ON CONFLICT`.
    pub defers_uniqueness: bool,
    pub spelling: Spelling,
}

/// What the text of a key's columns depends on.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Spelling {
    Fixed,
    /// A cast to `text` differs from the type's own output: `true` and `t`.
    ByCast,
    /// The time zone, say.
    BySettings,
}

impl Spelling {
    fn of(base_type: &str) -> Self {
        match base_type {
            "smallint" | "integer" | "bigint" | "numeric" | "text" | "character varying"
            | "uuid" | "citext" => Self::Fixed,
            "boolean" | "bpchar" | "inet" => Self::ByCast,
            _ => Self::BySettings,
        }
    }
}

impl Deref for Relation {
    type Target = Shape;

    fn deref(&self) -> &Shape {
        &self.shape
    }
}

impl Relation {
    /// What must come before a statement that reads or spells a key.
    pub fn settings(&self) -> &'static str {
        if self.spelling == Spelling::BySettings { USUAL_SPELLING } else { "" }
    }

    /// A null of the type that a column has when the statement runs, without its domain. Beside a parameter, it gives that its type.
    pub fn null_like(&self, column: &Column) -> String {
        format!("coalesce((NULL::{}).{}, NULL)", self.table, quote(&column.name))
    }

    /// Begins the names of this table's triggers, publication and slots, for this key.
    pub fn feed(&self) -> String {
        self.feed_name(&self.table)
    }
}

impl Catalog {
    pub fn new(pool: Arc<Pool>, mapping: Arc<Mapping>) -> Self {
        Self { pool, mapping, known: ArcSwapOption::empty() }
    }

    pub async fn relation(&self) -> Outcome<Arc<Relation>> {
        match self.known.load_full() {
            Some(relation) => Ok(relation),
            None => self.look_up().await,
        }
    }

    pub async fn look_up(&self) -> Outcome<Arc<Relation>> {
        let rows = self.columns().await?;
        let columns = rows.iter().map(|row| Column {
            name: row.get(2),
            kind: row.get(3),
            is_generated: row.get(4),
        });
        let shape = self.mapping.shape(rows[0].get(0), columns.collect())?;
        let of_key = rows
            .iter()
            .filter(|row| shape.key.iter().any(|column| column.name == row.get::<_, &str>(2)));
        let relation = Arc::new(Relation {
            spelling: of_key.map(|row| Spelling::of(row.get(6))).max().unwrap_or(Spelling::Fixed),
            schema: rows[0].get(1),
            defers_uniqueness: rows[0].get(5),
            shape,
        });
        self.known.store(Some(relation.clone()));
        Ok(relation)
    }

    /// The table's and its schema's names, quoted, whether or not it still has the cache's columns.
    pub async fn names(&self) -> Outcome<(String, String)> {
        self.columns().await.map(|rows| (rows[0].get(0), rows[0].get(1)))
    }

    /// At least one. The name is tried as it is spelled, then as SQL would fold it.
    async fn columns(&self) -> Outcome<Vec<tokio_postgres::Row>> {
        let name = &self.mapping.table;
        let mut rows = self.pool.query(COLUMNS, &[joined(name.split('.'), ".", quote)]).await?;
        if rows.is_empty() {
            rows = self.pool.query(COLUMNS, std::slice::from_ref(name)).await.unwrap_or_default();
        }
        if rows.is_empty() {
            return Err(
                Fault::Misconfigured.because(format!("{} has no table `{name}`", self.pool.name))
            );
        }
        Ok(rows)
    }

    /// Tries again if it has failed as the table is no longer as it was.
    pub async fn as_it_is_now<T, F: Future<Output = Outcome<T>>>(
        &self,
        work: impl Fn(Arc<Relation>) -> F,
    ) -> Outcome<T> {
        let known = self.relation().await?;
        let error = match work(known.clone()).await {
            Err(error) if matches!(error.fault, Fault::Invalid | Fault::Misconfigured) => error,
            done => return done,
        };
        let relation = self.look_up().await?;
        if relation == known { Err(error) } else { work(relation).await }
    }
}

/// A string constant, whatever `standard_conforming_strings` is.
pub fn literal(text: &str) -> String {
    let escaped = text.replace('\'', "''");
    if text.contains('\\') {
        format!("E'{}'", escaped.replace('\\', r"\\"))
    } else {
        format!("'{escaped}'")
    }
}

/// An array as its type's input takes it.
pub fn array<'a>(items: impl IntoIterator<Item = &'a String>) -> String {
    format!(
        "{{{}}}",
        joined(items, ",", |item| format!(
            "\"{}\"",
            item.replace('\\', r"\\").replace('"', "\\\"")
        ))
    )
}
