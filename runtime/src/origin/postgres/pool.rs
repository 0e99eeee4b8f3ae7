//! Pooled connections to one database.

use std::collections::{BTreeMap, HashMap};
use std::ops::Deref;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use deadpool_postgres::{Manager, Object, PoolError, Runtime};
use futures_util::future::join_all;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Config, Error, Row};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::model::Secret;
use crate::model::text::with_causes;
use crate::origin::contract::Outcome;
use crate::origin::tls::{self, Trust};
use crate::origin::{Fault, OriginError};

/// For each database URL, over all the caches that name it.
const MAX_CONNECTIONS: usize = 16;
const TIME_TO_CONNECT: Duration = Duration::from_secs(5);

/// The SQLSTATEs for a text that a type cannot hold, as against those of a computation that fails.
const UNFIT_TEXT: [&str; 11] = [
    "22001", "22003", "22007", "22008", "22009", "22015", "22021", "22023", "22P02", "22P05",
    "22P06",
];

#[derive(Default)]
pub struct Pools(Mutex<HashMap<String, Weak<Pool>>>);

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
}

impl Pools {
    pub fn get(&self, url: &Secret) -> Result<Arc<Pool>, String> {
        let mut pools = self.0.lock();
        pools.retain(|_, pool| pool.strong_count() > 0);
        if let Some(pool) = pools.get(url.reveal()).and_then(Weak::upgrade) {
            return Ok(pool);
        }
        let pool = Arc::new(Pool::new(url.reveal())?);
        pools.insert(url.reveal().to_owned(), Arc::downgrade(&pool));
        Ok(pool)
    }
}

impl Pool {
    fn new(url: &str) -> Result<Self, String> {
        let (config, tls) = parse(url)?;
        let host = match config.get_hosts() {
            [Host::Tcp(host), ..] => host.clone(),
            [Host::Unix(folder), ..] => folder.display().to_string(),
            [] => return Err("its `postgres` URL names no host".to_owned()),
        };
        let database = config.get_dbname().or(config.get_user()).unwrap_or_default();
        let name =
            format!("postgres {host}:{}/{database}", config.get_ports().first().unwrap_or(&5432));
        let builder = deadpool_postgres::Pool::builder(Manager::new(config, tls.clone()))
            .runtime(Runtime::Tokio1);
        let connections =
            builder.max_size(MAX_CONNECTIONS).create_timeout(Some(TIME_TO_CONNECT)).build();
        Ok(Self { connections: connections.map_err(|error| error.to_string())?, tls, name })
    }

    pub async fn connect(&self) -> Outcome<Connection<'_>> {
        match self.connections.get().await {
            Ok(client) => Ok(Connection { client: Some(client), pool: self }),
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

    pub async fn begin(&self) -> Outcome<Connection<'_>> {
        let connection = self.connect().await?;
        connection.run("BEGIN").await.map(|()| connection)
    }

    /// One statement, whose parameters are all text.
    pub async fn query(&self, sql: &str, texts: &[String]) -> Outcome<Vec<Row>> {
        let connection = self.connect().await?;
        let rows = connection.query(sql, texts).await;
        connection.release();
        rows
    }

    pub fn explain(&self, error: &Error) -> OriginError {
        let Some(refusal) = error.as_db_error() else {
            return Fault::Uncertain.because(format!(
                "{} failed: {}",
                self.name,
                with_causes(error)
            ));
        };
        let code = refusal.code().code();
        let fault = match code.get(..2).unwrap_or_default() {
            "22" if UNFIT_TEXT.contains(&code) => Fault::Invalid,
            "22" | "23" | "44" | "54" | "P0" => Fault::Rejected,
            // Row-level security shares its code with a missing right.
            "42" if refusal.routine() == Some("ExecWithCheckOptions") => Fault::Rejected,
            "28" | "3D" | "3F" | "42" => Fault::Misconfigured,
            // The server is going away, perhaps in the middle of a commit.
            "08" | "57" => Fault::Uncertain,
            _ => Fault::Failed,
        };
        fault.because(format!("{} says: {}", self.name, refusal.message()))
    }
}

/// As with `psql`, only `verify-ca` and `verify-full`, or an `sslrootcert`, check the server. Here each checks its name too.
fn parse(url: &str) -> Result<(Config, MakeRustlsConnect), String> {
    let (address, query) = url.split_once('?').unwrap_or((url, ""));
    let (mut verifies, mut roots, mut others) = (false, None, Vec::new());
    for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
        match parameter.split_once('=') {
            Some(("sslmode", "verify-ca" | "verify-full")) | Some(("sslrootcert", "system")) => {
                verifies = true
            }
            Some(("sslrootcert", file)) => {
                roots = Some(percent_decode_str(file).decode_utf8_lossy())
            }
            _ => others.push(parameter),
        }
    }
    // The parser's own message may quote the password.
    let invalid = |_| "its `postgres` URL is not valid; write it as postgres://USER:PASSWORD@HOST:PORT/DATABASE, percent-encoding the password";
    let url = if others.is_empty() {
        address.to_owned()
    } else {
        format!("{address}?{}", others.join("&"))
    };
    let mut config: Config = url.parse().map_err(invalid)?;
    if config.get_application_name().is_none() {
        config.application_name("larder");
    }
    if verifies {
        config.ssl_mode(SslMode::Require);
    }
    let trust = match &roots {
        Some(file) => Trust::File(Path::new(&**file)),
        None if verifies => Trust::System,
        None => Trust::Anyone,
    };
    Ok((config, MakeRustlsConnect::new(tls::config(trust)?)))
}

pub fn as_texts(texts: &[String]) -> Vec<(&(dyn ToSql + Sync), Type)> {
    texts.iter().map(|text| (text as _, Type::TEXT)).collect()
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

    /// Ends the transaction that `outcome` is of, and releases the connection.
    pub async fn end<T>(self, outcome: Outcome<T>) -> Outcome<T> {
        let ended = self.run(if outcome.is_ok() { "COMMIT" } else { "ROLLBACK" }).await;
        if ended.is_ok() {
            self.release();
        }
        outcome.and_then(|outcome| ended.map(|()| outcome))
    }

    pub async fn run(&self, statements: &str) -> Outcome<()> {
        self.batch_execute(statements).await.map_err(|error| self.pool.explain(&error))
    }

    pub fn release(mut self) {
        self.client = None;
    }
}

impl Deref for Connection<'_> {
    type Target = Client;

    fn deref(&self) -> &Client {
        self.client
            .as_ref()
            .expect("only `release` and `drop` take the client, and both end the connection")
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
