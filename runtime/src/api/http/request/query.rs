//! Keys in query strings.

use http::Uri;

use crate::engine::Cache;
use crate::model::{Error, Key, Query, Spelling};

pub fn parse(uri: &Uri) -> Result<Query<'_>, Error> {
    Query::parse(uri.query().unwrap_or_default())
}

pub fn spelling(uri: &Uri) -> Spelling<'_> {
    Spelling::Query(uri.query().unwrap_or_default())
}

pub fn key(cache: &Cache, uri: &Uri) -> Result<Key, Error> {
    cache.spelled_key(spelling(uri))
}

pub fn list(cache: &Cache, uri: &Uri) -> Result<Key, Error> {
    cache.list_key(parse(uri)?.into_parts())
}
