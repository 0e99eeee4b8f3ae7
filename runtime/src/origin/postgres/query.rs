//! A query with bound parameters.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::TryStreamExt;
use tokio::sync::OnceCell;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{ToSql, Type};

use super::pool::{Database, Untyped};
use crate::model::{Key, Limits, Returns};
use crate::origin::Origin;
use crate::origin::contract::Outcome;
use crate::origin::sql::{Gathered, Statement};

pub struct Query {
    database: Arc<Database>,
    statement: Statement,
    limits: Arc<Limits>,
    plan: OnceCell<Plan>,
}

struct Plan {
    /// Gives each row as JSON.
    sql: String,
    /// Unknown wherever the server can tell, so that each follows its column through a migration.
    parameters: Vec<Type>,
    returns: Returns,
}

impl Query {
    pub fn new(database: Arc<Database>, statement: Statement, limits: Arc<Limits>) -> Self {
        Self { database, statement, limits, plan: OnceCell::new() }
    }

    async fn plan(&self) -> Outcome<&Plan> {
        let planning = async || {
            let (columns, parameters) = self.describe_query().await?;
            let (query, returns) = (&self.statement.sql, self.statement.returns(columns)?);
            let sql = match columns {
                1 if returns != Returns::Row => {
                    format!("SELECT to_json(q.only_column)::text FROM ({query}\n) q(only_column)")
                }
                _ => format!("SELECT to_json(q.*)::text FROM ({query}\n) q"),
            };
            Ok(Plan { sql, parameters, returns })
        };
        self.plan.get_or_try_init(planning).await
    }

    /// How many columns it has, and its parameters' types. One that nothing gives a type, as in `:filter is null`, is text.
    async fn describe_query(&self) -> Outcome<(usize, Vec<Type>)> {
        // As a subquery, it cannot be a statement that writes. The join gives it one row of nulls.
        let sql = format!(
            "SELECT count(*) FROM (SELECT q.* FROM (SELECT) one LEFT JOIN (SELECT * FROM ({}\n) q LIMIT 0) q ON true) nulls, json_each(to_json(nulls.*))",
            self.statement.sql
        );
        let (pool, mut types) =
            (&self.database.requests, vec![Type::UNKNOWN; self.statement.parameter_count()]);
        let connection = pool.connect().await?;
        let columns = loop {
            let nulls = Vec::from_iter(
                types.iter().map(|kind| (&Untyped(None) as &(dyn ToSql + Sync), kind.clone())),
            );
            let error = match connection.query_typed(&sql, &nulls).await {
                Ok(rows) => break Ok(rows.first().map_or(0, |row| row.get::<_, i64>(0) as usize)),
                Err(error) => error,
            };
            match untyped_parameter(&error).and_then(|index| types.get_mut(index)) {
                Some(kind) if *kind == Type::UNKNOWN => *kind = Type::TEXT,
                _ => break Err(pool.explain(&error)),
            }
        };
        Ok((connection.end(columns).await?, types))
    }
}

/// The index of the parameter whose type the server cannot tell.
fn untyped_parameter(error: &tokio_postgres::Error) -> Option<usize> {
    let refusal = error
        .as_db_error()
        .filter(|refusal| *refusal.code() == SqlState::INDETERMINATE_DATATYPE)?;
    let number =
        refusal.message().split_once('$')?.1.split(|next: char| !next.is_ascii_digit()).next()?;
    number.parse::<usize>().ok()?.checked_sub(1)
}

#[async_trait]
impl Origin for Query {
    fn describe(&self) -> String {
        format!("{}, a query", self.database.requests.name)
    }

    async fn check(&self) -> Outcome<()> {
        self.plan().await.map(drop)
    }

    async fn read(&self, key: &Key) -> Outcome<Option<Bytes>> {
        let plan = self.plan().await?;
        let texts = self.statement.parameters(key).into_iter().map(|(_, text)| Untyped(text));
        let parameters = texts.zip(plan.parameters.iter().cloned()).collect();
        // A key that its parameter's type cannot hold has no value.
        let Some(mut rows) = self.database.requests.select("", &plan.sql, parameters).await? else {
            return Ok(None);
        };
        let mut gathered = Gathered::new(plan.returns, &self.limits);
        while let Some(row) = rows.try_next().await? {
            gathered.add(row.get::<_, Option<&str>>(0).unwrap_or("null"))?;
        }
        Ok(gathered.finish())
    }
}
