//! Where a cache's values come from.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::{Secret, UrlTemplate};

#[derive(Clone, Debug, PartialEq)]
pub enum OriginSpec {
    Demo,
    Http(HttpSpec),
    /// `cache` is the cache's name there, if it differs.
    Larder {
        server: HttpSpec,
        cache: Option<String>,
    },
    Postgres {
        url: Secret,
        select: Select,
    },
    Sqlite {
        path: PathBuf,
        select: Select,
    },
    MongoDb {
        url: Secret,
        collection: TableSpec,
    },
}

/// A URL, and the headers that go with every request to it.
#[derive(Clone, Debug, PartialEq)]
pub struct HttpSpec {
    pub url: UrlTemplate,
    /// Their values are marked as sensitive, and so are never shown.
    pub headers: http::HeaderMap,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Select {
    Table(TableSpec),
    Query(QuerySpec),
}

#[derive(Clone, Debug, PartialEq)]
pub struct TableSpec {
    pub name: String,
    /// By key part or index, where its column has another name.
    pub columns: BTreeMap<String, String>,
    pub feed: FeedKind,
}

/// How a PostgreSQL table tells of its changes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum FeedKind {
    #[default]
    Triggers,
    Replication,
}

#[derive(Clone, Debug, PartialEq)]
pub struct QuerySpec {
    pub sql: String,
    /// By default a value for one column, and rows for several.
    pub returns: Option<Returns>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Returns {
    /// The one column of the one row.
    Value,
    /// The one row, as an object.
    Row,
    /// An array of objects or, for one column, of its values.
    Rows,
}
