//! A cache's `origin` table.

use std::collections::BTreeMap;
use std::path::PathBuf;

use http::header::{
    CONNECTION, CONTENT_LENGTH, IF_MODIFIED_SINCE, IF_NONE_MATCH, RANGE, TRANSFER_ENCODING, UPGRADE,
};
use http::{HeaderName, HeaderValue};
use serde::Deserialize;

use super::typed::{FromSetting, Typed, get};
use super::units::Name;
use crate::model::{
    FeedKind, HttpSpec, OriginSpec, QuerySpec, Returns, Secret, Select, TableSpec, UrlTemplate,
};

#[derive(Debug, Deserialize)]
#[serde(try_from = "OriginTable")]
pub struct OriginSetting(pub OriginSpec);

#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "a TOML table such as { http = \"http://host/songs/{id}\" }"
)]
struct OriginTable {
    http: Option<Typed<UrlTemplate>>,
    larder: Option<Typed<UrlTemplate>>,
    postgres: Option<Typed<String>>,
    sqlite: Option<Typed<PathBuf>>,
    mongodb: Option<Typed<String>>,
    cache: Option<Typed<Name>>,
    #[serde(alias = "collection")]
    table: Option<Typed<String>>,
    columns: Option<BTreeMap<String, String>>,
    feed: Option<Typed<FeedKind>>,
    query: Option<Typed<String>>,
    returns: Option<Typed<Returns>>,
    headers: Option<BTreeMap<String, Typed<String>>>,
}

impl TryFrom<OriginTable> for OriginSetting {
    type Error = String;

    fn try_from(origin: OriginTable) -> Result<Self, Self::Error> {
        if origin.feed.is_some() && (origin.postgres.is_none() || origin.table.is_none()) {
            return Err("only a `postgres` origin with a `table` takes a `feed`".into());
        }
        let feed = get(origin.feed).unwrap_or_default();
        let select = match (
            get(origin.table),
            origin.columns,
            get(origin.query),
            get(origin.returns),
        ) {
            (None, None, None, None) => None,
            (Some(name), columns, None, None) => {
                Some(Select::Table(TableSpec { name, columns: columns.unwrap_or_default(), feed }))
            }
            (None, None, Some(sql), returns) => Some(Select::Query(QuerySpec { sql, returns })),
            _ => {
                return Err(
                    "an origin takes a `table`, perhaps with `columns`, or a `query`, perhaps with `returns`".into(),
                );
            }
        };
        let cache = get(origin.cache).map(|name| name.0);
        if cache.is_some() && origin.larder.is_none() {
            return Err("only a `larder` origin takes a `cache`".into());
        }
        if origin.headers.is_some() && origin.http.is_none() && origin.larder.is_none() {
            return Err("only an `http` or `larder` origin takes `headers`".into());
        }
        let headers = origin.headers.into_iter().flatten().map(header).collect::<Result<_, _>>()?;
        let secret = |url| get::<String>(url).map(Secret::new);
        let kinds = (
            get(origin.http),
            get(origin.larder),
            secret(origin.postgres),
            get(origin.sqlite),
            secret(origin.mongodb),
        );
        Ok(Self(match (kinds, select) {
            ((Some(url), None, None, None, None), None) => {
                OriginSpec::Http(HttpSpec { url, headers })
            }
            ((None, Some(url), None, None, None), None) => {
                OriginSpec::Larder { server: HttpSpec { url, headers }, cache }
            }
            ((None, None, Some(url), None, None), Some(select)) => {
                OriginSpec::Postgres { url, select }
            }
            ((None, None, None, Some(path), None), Some(select)) => {
                OriginSpec::Sqlite { path, select }
            }
            ((None, None, None, None, Some(url)), Some(Select::Table(collection))) => {
                OriginSpec::MongoDb { url, collection }
            }
            _ => {
                return Err(
                    "an origin is one of: `http`; `larder`; `postgres` or `sqlite` with a `table` or `query`; `mongodb` with a `table`".into(),
);
            }
        }))
    }
}

/// No error quotes the value, which may be a secret.
fn header(
    (name, Typed(value)): (String, Typed<String>),
) -> Result<(HeaderName, HeaderValue), String> {
    let parsed = HeaderName::try_from(&name).map_err(|_| {
        "a key in `headers` is no header's name; write each as `Name = \"value\"`".to_owned()
    })?;
    if [
        CONNECTION,
        CONTENT_LENGTH,
        TRANSFER_ENCODING,
        UPGRADE,
        IF_NONE_MATCH,
        IF_MODIFIED_SINCE,
        RANGE,
    ]
    .contains(&parsed)
    {
        return Err(format!("Larder itself decides on `{name}`; remove it from `headers`"));
    }
    let mut value = HeaderValue::try_from(value)
        .map_err(|_| format!("the header `{name}` has a line break or a control character"))?;
    value.set_sensitive(true);
    Ok((parsed, value))
}

impl FromSetting for UrlTemplate {
    const EXPECTED: &'static str = "a URL such as \"http://host/songs/{id}\"";

    fn from_setting(text: &str) -> Result<Self, String> {
        text.parse()
    }
}

impl FromSetting for FeedKind {
    const EXPECTED: &'static str = "\"triggers\" or \"replication\"";

    fn from_setting(text: &str) -> Result<Self, String> {
        Self::one_of(text, [("triggers", Self::Triggers), ("replication", Self::Replication)])
    }
}

impl FromSetting for Returns {
    const EXPECTED: &'static str = "\"value\", \"row\" or \"rows\"";

    fn from_setting(text: &str) -> Result<Self, String> {
        Self::one_of(text, [("value", Self::Value), ("row", Self::Row), ("rows", Self::Rows)])
    }
}
