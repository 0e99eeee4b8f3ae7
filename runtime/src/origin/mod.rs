//! The sources that a cache loads from, writes to and follows.

mod contract;
mod demo;
mod error;
mod flush;
mod http;
mod larder;
#[cfg(feature = "mongodb")]
mod mongodb;
mod postgres;
mod sql;
mod sqlite;

use std::sync::Arc;

pub use contract::{
    Audience, ChangeFeed, Changes, Collection, Conditional, Fetched, Filter, Origin, Row, Script,
    Standing, Swap, Writer, write_in_time,
};
pub use demo::create_database as create_demo_database;
pub use error::{Fault, OriginError};
pub use flush::{Flush, KnownVersions, Landed, Versioned, version_key};
pub use sql::{PRUNING_INTERVAL, key_is_not_unique, warn_of_growth};

use self::demo::DemoOrigin;
use self::http::{HttpClient, HttpOrigin};
use self::larder::LarderOrigin;
pub use self::larder::STORED_KEYS;
use crate::model::{CacheSpec, Limits, OriginSpec, Select};

/// Makes origins, which share its pooled connections across reloads.
pub struct Origins {
    http: HttpClient,
    postgres: postgres::Databases,
    limits: Arc<Limits>,
}

impl Origins {
    pub fn new(limits: Arc<Limits>) -> Result<Self, String> {
        Ok(Self { http: HttpClient::new()?, postgres: postgres::Databases::default(), limits })
    }

    /// Does not connect yet. Fails if the origin cannot fit the cache.
    pub fn open(
        &self,
        origin: &OriginSpec,
        cache: &Arc<CacheSpec>,
    ) -> Result<Arc<dyn Origin>, String> {
        let (http, limits) = (self.http.clone(), self.limits.clone());
        Ok(match origin {
            OriginSpec::Demo => Arc::new(DemoOrigin(cache.clone())),
            OriginSpec::Http(server) => Arc::new(HttpOrigin::new(http, server, cache, limits)?),
            OriginSpec::Larder { server, cache: name } => {
                Arc::new(LarderOrigin::new(http, server, name.as_deref(), cache, limits)?)
            }
            OriginSpec::Postgres { url, select: Select::Table(table) } => {
                Arc::new(postgres::Table::new(
                    self.postgres.get(url)?,
                    sql::Mapping::new(table, cache)?,
                    table.feed,
                ))
            }
            OriginSpec::Postgres { url, select: Select::Query(query) } => {
                Arc::new(postgres::Query::new(
                    self.postgres.get(url)?,
                    sql::Statement::new(query, cache, '$')?,
                    limits,
                ))
            }
            OriginSpec::Sqlite { path, select: Select::Table(table) } => {
                Arc::new(sqlite::Table::new(path, sql::Mapping::new(table, cache)?))
            }
            OriginSpec::Sqlite { path, select: Select::Query(query) } => {
                Arc::new(sqlite::Query::new(
                    sqlite::Database::new(path),
                    sql::Statement::new(query, cache, '?')?,
                    limits,
                ))
            }
            #[cfg(feature = "mongodb")]
            OriginSpec::MongoDb { url, collection } => {
                Arc::new(mongodb::MongoOrigin::new(url, sql::Mapping::new(collection, cache)?))
            }
            #[cfg(not(feature = "mongodb"))]
            OriginSpec::MongoDb { .. } => {
                return Err("a `mongodb` origin needs a build with `--features mongodb`".to_owned());
            }
        })
    }
}
