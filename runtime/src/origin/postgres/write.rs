//! Writing to a table. A batch is one transaction.

use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::join_all;

use super::pool::Connection;
use super::table::{Table, equal, output};
use crate::model::Key;
use crate::origin::contract::Outcome;
use crate::origin::sql::{Column, Shape, joined, key_is_not_unique, quote};
use crate::origin::{Fault, Filter, Writer};

#[async_trait]
impl Writer for Table {
    async fn write(&self, changes: &[(Key, Option<Bytes>)]) -> Outcome<Vec<Option<Bytes>>> {
        let known = self.shape().await?;
        match self.write_as(&known, changes).await {
            // A column may have been added, or given another type.
            Err(error) if matches!(error.fault, Fault::Invalid | Fault::Misconfigured) => {
                let shape = self.look_up_shape().await?;
                if shape == known { Err(error) } else { self.write_as(&shape, changes).await }
            }
            written => written,
        }
    }

    fn keeps_other_columns(&self) -> bool {
        true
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

impl Table {
    async fn write_as(
        &self,
        shape: &Shape,
        changes: &[(Key, Option<Bytes>)],
    ) -> Outcome<Vec<Option<Bytes>>> {
        let connection = self.pool.connect().await?;
        connection.run("BEGIN").await?;
        // The statements are pipelined on the one connection.
        let changing =
            changes.iter().map(|(key, row)| self.change(&connection, shape, key, row.as_ref()));
        let (rows, errors): (Vec<_>, Vec<_>) =
            join_all(changing).await.into_iter().partition(Result::is_ok);
        // Those that follow the one at fault fail only because the transaction has.
        let cause = errors
            .into_iter()
            .filter_map(Result::err)
            .min_by_key(|error| error.fault == Fault::Failed);
        let ended = connection.run(if cause.is_none() { "COMMIT" } else { "ROLLBACK" }).await;
        if ended.is_ok() {
            connection.release();
        }
        cause.map_or(ended, Err)?;
        rows.into_iter().collect()
    }

    async fn change(
        &self,
        connection: &Connection<'_>,
        shape: &Shape,
        key: &Key,
        row: Option<&Bytes>,
    ) -> Outcome<Option<Bytes>> {
        let mut texts = self.mapping.texts_of(key);
        let statements = match row {
            None => {
                let (table, is_key, output) =
                    (&shape.table, equal(&shape.key), checked_output(shape, &[]));
                vec![format!("DELETE FROM {table} t WHERE {is_key} RETURNING {output}")]
            }
            Some(row) => {
                texts.push(String::from_utf8_lossy(row).into_owned());
                let assignments = self.mapping.assignments(key, row, shape)?;
                let columns = Vec::from_iter(assignments.into_iter().map(|(column, _)| column));
                upsert(shape, &columns, self.defers_uniqueness.load(Relaxed))
            }
        };
        for sql in statements {
            let rows = connection.query(&sql, &texts).await?;
            if rows.len() > 1 {
                return Err(key_is_not_unique());
            }
            if let Some(changed) = rows.first() {
                if !changed.get::<_, bool>(changed.len() - 1) {
                    return Err(Fault::Misconfigured
                        .because("a column's type has just changed; write again"));
                }
                let changed = self.row(changed);
                self.mapping.check_spelling(key, changed.as_ref().map(|changed| &changed.key))?;
                return Ok(changed.filter(|_| row.is_some()).map(|changed| changed.bytes));
            }
        }
        if row.is_some() {
            Err(Fault::Rejected.because("a rule or trigger of the table dropped the row"))
        } else {
            Ok(None)
        }
    }
}

/// The usual output, then whether these columns still have the types that their values were read as.
fn checked_output(shape: &Shape, columns: &[&Column]) -> String {
    let checks = joined(columns, "", |Column { name, kind, .. }| {
        format!(" AND pg_typeof(t.{}) = '{}'::regtype", quote(name), kind.replace('\'', "''"))
    });
    format!("{}, true{checks}", output(shape))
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
