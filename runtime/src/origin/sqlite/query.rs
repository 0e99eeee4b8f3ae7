//! A query with bound parameters.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use rusqlite::{Connection, params_from_iter};

use super::Database;
use super::values::{Output, of_part};
use crate::model::{Key, Limits, Returns};
use crate::origin::contract::Outcome;
use crate::origin::sql::{Gathered, Statement};
use crate::origin::{Fault, Origin};

pub struct Query {
    database: Arc<Database>,
    statement: Arc<Statement>,
    limits: Arc<Limits>,
}

impl Query {
    pub fn new(database: Arc<Database>, statement: Statement, limits: Arc<Limits>) -> Self {
        Self { database, statement: Arc::new(statement), limits }
    }
}

fn prepare<'a>(
    connection: &'a Connection,
    statement: &Statement,
) -> Outcome<(rusqlite::Statement<'a>, Returns)> {
    let prepared = connection.prepare(&statement.sql)?;
    if !prepared.readonly() {
        return Err(Fault::Misconfigured.because("the query writes; it must be a SELECT"));
    }
    let returns = statement.returns(prepared.column_count())?;
    Ok((prepared, returns))
}

#[async_trait]
impl Origin for Query {
    fn describe(&self) -> String {
        format!("{}, a query", self.database.name())
    }

    async fn check(&self) -> Outcome<()> {
        let statement = self.statement.clone();
        self.database.run(move |connection, _| prepare(connection, &statement).map(drop)).await
    }

    async fn read(&self, key: &Key) -> Outcome<Option<Bytes>> {
        let (statement, limits, parameters) =
            (self.statement.clone(), self.limits.clone(), self.statement.parameters(key));
        let reading = move |connection: &mut Connection, _| {
            let (mut prepared, returns) = prepare(connection, &statement)?;
            let is_bare = prepared.column_count() == 1 && returns != Returns::Row;
            let (output, mut gathered) =
                (Output::of(&prepared, usize::MAX), Gathered::new(returns, &limits));
            let mut rows = prepared.query(params_from_iter(
                parameters.into_iter().map(|(kind, text)| of_part(&kind, text)),
            ))?;
            while let Some(row) = rows.next()? {
                gathered.add(&if is_bare {
                    output.first_value(row)
                } else {
                    output.object(row)
                }?)?;
            }
            Ok(gathered.finish())
        };
        self.database.run(reading).await
    }
}
