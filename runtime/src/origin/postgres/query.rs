//! A query with bound parameters.

use std::pin::pin;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use futures_util::TryStreamExt;
use tokio::sync::OnceCell;
use tokio_postgres::types::{Format, IsNull, ToSql, Type, to_sql_checked};

use super::pool::Pool;
use crate::model::{BoxError, Key, Limits, Returns};
use crate::origin::contract::Outcome;
use crate::origin::sql::{Gathered, Statement};
use crate::origin::{Fault, Origin};

pub struct Query {
    pool: Arc<Pool>,
    statement: Statement,
    limits: Arc<Limits>,
    plan: OnceCell<Plan>,
}

struct Plan {
    /// Gives each row as JSON.
    sql: String,
    parameters: Vec<Type>,
    returns: Returns,
}

impl Query {
    pub fn new(pool: Arc<Pool>, statement: Statement, limits: Arc<Limits>) -> Self {
        Self { pool, statement, limits, plan: OnceCell::new() }
    }

    async fn plan(&self) -> Outcome<&Plan> {
        let planning = async || {
            let (connection, query) = (self.pool.connect().await?, &self.statement.sql);
            // As a subquery, it cannot be a statement that writes.
            let described = connection.prepare(&format!("SELECT * FROM ({query}\n) q")).await;
            connection.release();
            let described = described.map_err(|error| self.pool.explain(&error))?;
            let sql = match described.columns() {
                [_] if self.statement.returns(1)? != Returns::Row => {
                    format!("SELECT to_json(q.only_column)::text FROM ({query}\n) q(only_column)")
                }
                _ => format!("SELECT to_json(q.*)::text FROM ({query}\n) q"),
            };
            Ok(Plan {
                sql,
                parameters: described.params().to_vec(),
                returns: self.statement.returns(described.columns().len())?,
            })
        };
        self.plan.get_or_try_init(planning).await
    }
}

#[async_trait]
impl Origin for Query {
    fn describe(&self) -> String {
        format!("{}, a query", self.pool.name)
    }

    async fn check(&self) -> Outcome<()> {
        self.plan().await.map(drop)
    }

    async fn read(&self, key: &Key) -> Outcome<Option<Bytes>> {
        let plan = self.plan().await?;
        let texts = self.statement.parameters(key).into_iter().map(|(_, text)| text.map(AsText));
        let parameters: Vec<_> = texts.zip(plan.parameters.iter().cloned()).collect();
        let connection = self.pool.connect().await?;
        let rows = match connection.query_typed_raw(&plan.sql, parameters).await {
            Ok(rows) => rows,
            Err(error) => {
                connection.release();
                // A key that its parameter's type cannot hold has no value.
                let error = self.pool.explain(&error);
                return if error.fault == Fault::Invalid { Ok(None) } else { Err(error) };
            }
        };
        let (mut rows, mut gathered) = (pin!(rows), Gathered::new(plan.returns, &self.limits));
        while let Some(row) = rows.try_next().await.map_err(|error| self.pool.explain(&error))? {
            gathered.add(row.get::<_, Option<&str>>(0).unwrap_or("null"))?;
        }
        connection.release();
        Ok(gathered.finish())
    }
}

/// A parameter that the server reads as whichever type the query needs.
#[derive(Debug)]
struct AsText(String);

impl ToSql for AsText {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, BoxError> {
        out.extend_from_slice(self.0.as_bytes());
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        Format::Text
    }

    to_sql_checked!();
}
