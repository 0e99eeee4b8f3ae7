//! Pooled connections to one database.
//!
//! Nothing outlives a transaction, and no reply has a type that the driver would have to look up. So a pooler may stand between.

use std::collections::{BTreeMap, HashMap};
use std::ops::Deref;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::BytesMut;
use deadpool_postgres::{Manager, Object, PoolError, Runtime};
use futures_util::future::join_all;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio_postgres::config::Host;
use tokio_postgres::types::{Format, IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{Client, Error, Row, SimpleQueryMessage};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::errors;
use super::url::Address;
use crate::model::text::with_causes;
use crate::model::{BoxError, Secret};
use crate::origin::contract::Outcome;
use crate::origin::{Fault, OriginError};

/// For each database URL, over all the caches that name it.
const MAX_CONNECTIONS: usize = 16;
const MAX_CONNECTIONS_FOR_FEEDS: usize = 3;
const LONGEST_SILENCE: &str = "5s";
pub const TIME_TO_CONNECT: Duration = Duration::from_secs(5);

/// The databases that are in use, by URL.
#[derive(Default)]
pub struct Databases(Mutex<HashMap<String, Weak<Database>>>);

pub struct Database {
    pub address: Address,
    pub requests: Arc<Pool>,
    /// Apart, so that slow queries do not hold up a feed.
    pub feeds: Arc<Pool>,
}

pub struct Pool {
    connections: deadpool_postgres::Pool,
    tls: MakeRustlsConnect,
    /// `postgres 127.0.0.1:5432/shop`
    pub name: String,
}

/// Dropped before it is released, it may be in mid-query or mid-transaction, and is not used again.
pub struct Connection<'a> {
    client: Option<Object>,
    pool: &'a Pool,
    is_in_transaction: bool,
}

/// A parameter that the server reads as whichever type the query needs.
#[derive(Clone, Debug)]
pub struct Untyped(pub Option<String>);

impl Databases {
    pub fn get(&self, url: &Secret) -> Result<Arc<Database>, String> {
        let mut databases = self.0.lock();
        databases.retain(|_, database| database.strong_count() > 0);
        if let Some(database) = databases.get(url.reveal()).and_then(Weak::upgrade) {
            return Ok(database);
        }
        let address = Address::parse(url.reveal())?;
        let pool = |size| Pool::new(&address, size).map(Arc::new);
        let database = Arc::new(Database {
            requests: pool(MAX_CONNECTIONS)?,
            feeds: pool(MAX_CONNECTIONS_FOR_FEEDS)?,
            address,
        });
        databases.insert(url.reveal().to_owned(), Arc::downgrade(&database));
        Ok(database)
    }
}

impl Pool {
    fn new(Address { config, tls }: &Address, size: usize) -> Result<Self, String> {
        let host = match (config.get_hosts(), config.get_hostaddrs()) {
            ([Host::Tcp(host), ..], _) => host.clone(),
            ([Host::Unix(folder), ..], _) => folder.display().to_string(),
            ([], [address, ..]) => address.to_string(),
            ([], []) => return Err("its `postgres` URL names no `host`; a socket's folder is given as `?host=/var/run/postgresql`".to_owned()),
        };
        let database = config.get_dbname().or(config.get_user()).unwrap_or_default();
        let name =
            format!("postgres {host}:{}/{database}", config.get_ports().first().unwrap_or(&5432));
        let tls = MakeRustlsConnect::new(tls.clone());
        let builder = deadpool_postgres::Pool::builder(Manager::new(config.clone(), tls.clone()))
            .runtime(Runtime::Tokio1);
        let connections = builder.max_size(size).create_timeout(Some(TIME_TO_CONNECT)).build();
        Ok(Self { connections: connections.map_err(|error| error.to_string())?, tls, name })
    }

    pub async fn connect(&self) -> Outcome<Connection<'_>> {
        match self.connections.get().await {
            Ok(client) => {
                Ok(Connection { client: Some(client), pool: self, is_in_transaction: false })
            }
            Err(PoolError::Backend(error)) if error.as_db_error().is_some() => {
                Err(self.explain(&error))
            }
            Err(error) => {
                let why = with_causes(&error);
                let is_setting = ["password missing", "certificate", "does not support TLS"]
                    .iter()
                    .any(|sign| why.contains(sign));
                Err(if is_setting { Fault::Misconfigured } else { Fault::Failed }
                    .because(format!("{} cannot be reached: {why}", self.name)))
            }
        }
    }

    /// A transaction that locks rows. If this node falls silent, the server ends it, so that the application can write them.
    pub async fn begin_writing(&self, settings: &str) -> Outcome<Connection<'_>> {
        self.begin(&format!(
            "SET LOCAL idle_in_transaction_session_timeout = '{LONGEST_SILENCE}'; {settings}"
        ))
        .await
    }

    /// A transaction, which begins with these statements.
    async fn begin(&self, first: &str) -> Outcome<Connection<'_>> {
        let mut connection = self.connect().await?;
        connection.is_in_transaction = true;
        connection.run(&format!("BEGIN; {first}")).await.map(|()| connection)
    }

    /// A connection under settings that last for a transaction, if there are any.
    pub async fn connect_under(&self, settings: &str) -> Outcome<Connection<'_>> {
        if settings.is_empty() { self.connect().await } else { self.begin(settings).await }
    }

    /// One statement, whose parameters are all text.
    pub async fn query(&self, sql: &str, texts: &[String]) -> Outcome<Vec<Row>> {
        let connection = self.connect().await?;
        let rows = connection.query(sql, texts).await;
        connection.end(rows).await
    }

    /// Statements that are one transaction and one round trip. Returns the first column of the last row.
    pub async fn text_of(&self, statements: &str) -> Outcome<Option<String>> {
        let connection = self.connect().await?;
        let replies =
            connection.simple_query(statements).await.map_err(|error| self.explain(&error));
        let last = connection.end(replies).await?.into_iter().rev().find_map(|reply| match reply {
            SimpleQueryMessage::Row(row) => Some(row.get(0).map(str::to_owned)),
            _ => None,
        });
        Ok(last.flatten())
    }

    /// The rows of a `SELECT` that has no `LIMIT`. None if a parameter's type cannot hold its text.
    pub async fn select(
        &self,
        settings: &str,
        sql: &str,
        parameters: Vec<(Untyped, Type)>,
    ) -> Outcome<Option<BoxStream<'_, Outcome<Row>>>> {
        match self.start(settings, sql, parameters.clone()).await? {
            Ok(rows) => Ok(Some(rows)),
            Err(error) if errors::may_be_of_a_parameter(&error) => {
                match self.start(settings, &format!("{sql} LIMIT 0"), parameters).await? {
                    Err(again) if errors::may_be_of_a_parameter(&again) => Ok(None),
                    Err(_) => Err(self.explain(&error)),
                    Ok(none) => none.try_collect::<Vec<_>>().await.and(Err(self.explain(&error))),
                }
            }
            Err(error) => Err(self.explain(&error)),
        }
    }

    /// The inner error is the statement's, from before its first row.
    async fn start(
        &self,
        settings: &str,
        sql: &str,
        parameters: Vec<(Untyped, Type)>,
    ) -> Outcome<Result<BoxStream<'_, Outcome<Row>>, Error>> {
        let connection = self.connect_under(settings).await?;
        let started = async {
            let mut rows = Box::pin(connection.query_typed_raw(sql, parameters).await?.fuse());
            Ok((rows.try_next().await?, rows))
        };
        let (first, rest) = match started.await {
            Ok(started) => started,
            Err(error) => return connection.end(Ok(Err(error))).await,
        };
        let rows = stream::iter(first.map(Ok)).chain(rest).map_err(|error| self.explain(&error));
        let released = stream::once(connection.end(Ok(()))).filter_map(async |_| None);
        Ok(Ok(rows.chain(released).boxed()))
    }

    pub fn explain(&self, error: &Error) -> OriginError {
        errors::explain(&self.name, error)
    }
}

fn as_texts(texts: &[String]) -> Vec<(&(dyn ToSql + Sync), Type)> {
    texts.iter().map(|text| (text as _, Type::TEXT)).collect()
}

impl ToSql for Untyped {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, BoxError> {
        let Some(text) = &self.0 else { return Ok(IsNull::Yes) };
        out.extend_from_slice(text.as_bytes());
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

impl Connection<'_> {
    pub async fn query(&self, sql: &str, texts: &[String]) -> Outcome<Vec<Row>> {
        self.query_typed(sql, &as_texts(texts)).await.map_err(|error| self.pool.explain(&error))
    }

    /// Pipelines the statements, and fails as the first one that does.
    ///
    /// One that comes twice is prepared, and closed once its rows are dropped. Call this in a transaction and
    /// drop them before it ends, as a pooler may then hand the session on.
    pub async fn query_each(&self, statements: &[(&str, &[String])]) -> Outcome<Vec<Vec<Row>>> {
        let mut uses = BTreeMap::<_, usize>::new();
        statements
            .iter()
            .for_each(|&(sql, texts)| *uses.entry((sql, texts.len())).or_default() += 1);
        let mut prepared = HashMap::new();
        for ((sql, count), _) in uses.into_iter().filter(|&(_, uses)| uses > 1) {
            let statement = self.prepare_typed(sql, &vec![Type::TEXT; count]).await;
            prepared.insert(sql, statement.map_err(|error| self.pool.explain(&error))?);
        }
        let run = async |&(sql, texts): &(&str, &[String])| match prepared.get(sql) {
            Some(statement) => {
                let texts = Vec::from_iter(texts.iter().map(|text| text as &(dyn ToSql + Sync)));
                Client::query(self, statement, &texts).await
            }
            None => self.query_typed(sql, &as_texts(texts)).await,
        };
        let results = join_all(Vec::from_iter(statements.iter().map(run))).await;
        results.into_iter().collect::<Result<_, _>>().map_err(|error| self.pool.explain(&error))
    }

    /// Ends the transaction that `outcome` is of, if there is one, and releases the connection.
    pub async fn end<T>(mut self, outcome: Outcome<T>) -> Outcome<T> {
        let ended = match outcome.is_ok() {
            _ if !self.is_in_transaction => Ok(()),
            true => self.batch_execute("COMMIT").await,
            false => self.batch_execute("ROLLBACK").await,
        };
        let ended = ended.map_err(|error| self.pool.explain(&error));
        if ended.is_ok() {
            self.client = None;
        }
        outcome.and_then(|outcome| ended.map(|()| outcome))
    }

    pub async fn run(&self, statements: &str) -> Outcome<()> {
        self.batch_execute(statements).await.map_err(|error| self.pool.explain(&error))
    }
}

impl Deref for Connection<'_> {
    type Target = Client;

    fn deref(&self) -> &Client {
        self.client
            .as_ref()
            .expect("only `end` and `drop` take the client, and both consume the connection")
    }
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        let Some(client) = self.client.take().map(Object::take) else { return };
        let (cancel, tls) = (client.cancel_token(), self.pool.tls.clone());
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move {
                tokio::time::timeout(TIME_TO_CONNECT, cancel.cancel_query(tls)).await
            });
        }
    }
}
