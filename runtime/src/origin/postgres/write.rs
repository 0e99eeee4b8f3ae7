//! Writing to a table. A batch is one transaction.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use bytes::Bytes;

use super::pool::Connection;
use super::table::{Table, equal, output};
use crate::model::Key;
use crate::origin::contract::Outcome;
use crate::origin::sql::{Column, Shape, joined, key_is_not_unique, quote};
use crate::origin::{Fault, Filter, Versioned, Writer};

#[async_trait]
impl Writer for Table {
    async fn write(&self, changes: &[(Key, Option<Bytes>)]) -> Outcome<Vec<Option<Bytes>>> {
        let writing = async |shape: Arc<Shape>| {
            let connection = self.pool.begin().await?;
            let stored = self.change(&connection, &shape, changes).await;
            connection.end(stored).await
        };
        self.in_present_shape(&writing).await
    }

    fn keeps_other_columns(&self) -> Option<bool> {
        Some(true)
    }

    fn versioned(&self) -> Option<&dyn Versioned> {
        Some(self)
    }

    async fn remove_partition(&self, partition: &Key) -> Outcome<()> {
        let (shape, filter) =
            (self.shape().await?, Filter { partition: partition.clone(), index: None });
        let (columns, texts): (Vec<_>, Vec<_>) =
            self.mapping.conditions(&filter, &shape)?.into_iter().unzip();
        let exactly = joined(columns.iter().zip(1..), "", |(column, n)| {
            format!(" AND t.{}::text = ${n}", quote(&column.name))
        });
        self.pool
            .query(
                &format!("DELETE FROM {} t WHERE {}{exactly}", shape.table, equal(columns)),
                &texts,
            )
            .await
            .map(drop)
    }
}

/// A change that no statement has made yet.
struct Pending {
    /// Among the batch's changes.
    index: usize,
    texts: Vec<String>,
    statements: Arc<[String]>,
}

impl Table {
    /// Tries a write again if it failed as a column has been added, or given another type.
    pub(super) async fn in_present_shape<T, F: Future<Output = Outcome<T>>>(
        &self,
        write: impl Fn(Arc<Shape>) -> F,
    ) -> Outcome<T> {
        let known = self.shape().await?;
        let error = match write(known.clone()).await {
            Err(error) if matches!(error.fault, Fault::Invalid | Fault::Misconfigured) => error,
            written => return written,
        };
        let shape = self.look_up_shape().await?;
        if shape == known { Err(error) } else { write(shape).await }
    }

    fn plan(&self, shape: &Shape, changes: &[(Key, Option<Bytes>)]) -> Outcome<Vec<Pending>> {
        // By the columns that a change sets. None deletes.
        let mut known = HashMap::<Option<Vec<&Column>>, Arc<[String]>>::new();
        let mut pending = Vec::new();
        for (index, (key, row)) in changes.iter().enumerate() {
            let mut texts = self.mapping.texts_of(key);
            texts.extend(row.iter().map(|row| String::from_utf8_lossy(row).into_owned()));
            let assignments = row.as_ref().map(|row| self.mapping.assignments(key, row, shape));
            let columns = assignments
                .transpose()?
                .map(|all| all.into_iter().map(|(column, _)| column).collect());
            let statements = known.entry(columns).or_insert_with_key(|columns| match columns {
                Some(columns) => {
                    upsert(shape, columns, self.defers_uniqueness.load(Relaxed)).into()
                }
                None => [delete(shape)].into(),
            });
            pending.push(Pending { index, texts, statements: statements.clone() });
        }
        Ok(pending)
    }

    /// In rounds: each change's first statement, then the second of those that found no row, and so on.
    pub(super) async fn change(
        &self,
        connection: &Connection<'_>,
        shape: &Shape,
        changes: &[(Key, Option<Bytes>)],
    ) -> Outcome<Vec<Option<Bytes>>> {
        let mut pending = self.plan(shape, changes)?;
        let (mut stored, mut round) = (vec![None; changes.len()], 0);
        while !pending.is_empty() {
            let statements = pending.iter().map(|one| (&*one.statements[round], &*one.texts));
            let results = connection.query_each(&Vec::from_iter(statements)).await?;
            round += 1;
            for (one, rows) in std::mem::take(&mut pending).into_iter().zip(results) {
                let (key, row) = &changes[one.index];
                match &rows[..] {
                    [changed] => {
                        let bytes = self.check_changed(key, changed)?;
                        stored[one.index] = bytes.filter(|_| row.is_some());
                    }
                    [] if round < one.statements.len() => pending.push(one),
                    [] if row.is_none() => {}
                    [] => {
                        return Err(Fault::Rejected
                            .because("a rule or trigger of the table dropped the row"));
                    }
                    _ => return Err(key_is_not_unique()),
                }
            }
        }
        Ok(stored)
    }

    /// Takes a row of [`checked_output`], and returns it as a value.
    fn check_changed(&self, key: &Key, changed: &tokio_postgres::Row) -> Outcome<Option<Bytes>> {
        if !changed.get::<_, bool>(changed.len() - 1) {
            return Err(
                Fault::Misconfigured.because("a column's type has just changed; write again")
            );
        }
        let changed = self.row(changed);
        self.mapping.check_spelling(key, changed.as_ref().map(|changed| &changed.key))?;
        Ok(changed.map(|changed| changed.bytes))
    }
}

/// The usual output, then whether these columns still have the types that their values were read as.
fn checked_output(shape: &Shape, columns: &[&Column]) -> String {
    let checks = joined(columns, "", |Column { name, kind, .. }| {
        format!(" AND pg_typeof(t.{}) = '{}'::regtype", quote(name), kind.replace('\'', "''"))
    });
    format!("{}, true{checks}", output(shape))
}

fn delete(shape: &Shape) -> String {
    let (table, is_key, output) = (&shape.table, equal(&shape.key), checked_output(shape, &[]));
    format!("DELETE FROM {table} t WHERE {is_key} RETURNING {output}")
}

/// Statements to try until one returns the row. `ON CONFLICT DO UPDATE` would need every required
/// column in each update, and a unique index on exactly the key.
fn upsert(shape: &Shape, columns: &[&Column], defers_uniqueness: bool) -> Vec<String> {
    let (table, output, is_key) = (&shape.table, checked_output(shape, columns), equal(&shape.key));
    let each = |format: fn(String, &str) -> String| {
        joined(columns, "", |column| format(quote(&column.name), &column.kind))
    };
    let given = format!(
        "json_to_record(${}::json) AS given(\"larder:\" text{})",
        shape.key.len() + 1,
        each(|name, kind| format!(", {name} {kind}"))
    );
    let update = match each(|name, _| format!(", {name} = given.{name}")).strip_prefix(", ") {
        Some(assignments) => format!(
            "UPDATE {table} t SET {assignments} FROM {given} WHERE {is_key} RETURNING {output}"
        ),
        None => format!("SELECT {output} FROM {table} t, {given} WHERE {is_key}"),
    };
    let insert = format!(
        "INSERT INTO {table} AS t ({}{}) OVERRIDING SYSTEM VALUE SELECT {}{} FROM {given}",
        shape.key_columns(|column| column),
        each(|name, _| format!(", {name}")),
        joined(shape.key.iter().zip(1..), ", ", |(column, n)| format!("${n}::{}", column.kind)),
        each(|name, _| format!(", given.{name}")),
    );
    if defers_uniqueness {
        return vec![update, format!("{insert} RETURNING {output}")];
    }
    // Another writer may insert the key first. Any other conflict is reported by the last statement.
    vec![
        update.clone(),
        format!("{insert} ON CONFLICT DO NOTHING RETURNING {output}"),
        update,
        format!("{insert} RETURNING {output}"),
    ]
}
