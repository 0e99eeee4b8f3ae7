//! Writing to a table. A batch is one transaction.

use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::try_join_all;

use super::pool::Connection;
use super::table::{Table, equal, output};
use crate::model::Key;
use crate::origin::contract::Outcome;
use crate::origin::sql::{Column, Shape, joined, key_is_not_unique, quote};
use crate::origin::{Fault, Filter, Writer};

#[async_trait]
impl Writer for Table {
    async fn write(&self, changes: &[(Key, Option<Bytes>)]) -> Outcome<Vec<Option<Bytes>>> {
        let mut shape = self.shape().await?;
        let fits = |shape: &Shape| {
            changes.iter().all(|(key, row)| {
                row.iter().all(|row| self.mapping.assignments(key, row, shape).is_ok())
            })
        };
        if !fits(&shape) {
            // A column may have been added.
            shape = self.look_up_shape().await?;
        }
        let connection = self.pool.connect().await?;
        connection.run("BEGIN").await?;
        // The statements are pipelined on the one connection.
        let written = try_join_all(
            changes.iter().map(|(key, row)| self.change(&connection, &shape, key, row.as_ref())),
        )
        .await;
        let ended = connection.run(if written.is_ok() { "COMMIT" } else { "ROLLBACK" }).await;
        if ended.is_ok() {
            connection.release();
        }
        written.and_then(|rows| ended.map(|()| rows))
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
    async fn change(
        &self,
        connection: &Connection<'_>,
        shape: &Shape,
        key: &Key,
        row: Option<&Bytes>,
    ) -> Outcome<Option<Bytes>> {
        let mut texts = self.mapping.texts_of(key);
        let statements = match row {
            None => vec![format!(
                "DELETE FROM {} t WHERE {} RETURNING {}",
                shape.table,
                equal(&shape.key),
                output(shape)
            )],
            Some(row) => {
                texts.push(String::from_utf8_lossy(row).into_owned());
                upsert(
                    shape,
                    &Vec::from_iter(
                        self.mapping
                            .assignments(key, row, shape)?
                            .into_iter()
                            .map(|(column, _)| column),
                    ),
                    self.defers_uniqueness.load(Relaxed),
                )
            }
        };
        for sql in statements {
            let rows = connection.query(&sql, &texts).await?;
            if rows.len() > 1 {
                return Err(key_is_not_unique());
            }
            if let Some(changed) = rows.first().map(|changed| self.row(changed)) {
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

/// Statements to try until one returns the row. `ON CONFLICT DO UPDATE` would need every required
/// column in each update, and a unique index on exactly the key.
fn upsert(shape: &Shape, columns: &[&Column], defers_uniqueness: bool) -> Vec<String> {
    let (table, output, is_key) = (&shape.table, output(shape), equal(&shape.key));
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
