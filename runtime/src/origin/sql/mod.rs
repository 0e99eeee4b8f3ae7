//! What the database origins share.

mod gathered;
mod mapping;
mod statement;

use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
pub use gathered::Gathered;
pub use mapping::{Column, FeedRecord, Mapping, Shape, feed_name, is_precise};
pub use statement::Statement;

use super::contract::Outcome;
use super::{Changes, Fault, OriginError, Row};
use crate::model::Key;

/// Polling needs no session state, so it also works through a connection pooler.
const POLL_INTERVAL: Duration = Duration::from_millis(40);
/// How long a feed keeps a change. A reader that is further behind starts afresh.
pub const RETENTION: Duration = Duration::from_secs(3600);
pub const PRUNING_INTERVAL: Duration = Duration::from_secs(60);
/// A feed on a connection that has gone silent is started again.
pub const LONGEST_POLL: Duration = Duration::from_secs(10);

pub fn warn_of_growth(error: OriginError) {
    tracing::warn!("old changes cannot be deleted, so `larder_changes_v1` grows: {error}");
}

pub fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// Replaces each `{name}` in a script. What is put in is not looked at again, as it may have any text.
pub fn fill_in(script: &str, values: &[(&str, &str)]) -> String {
    let mut pieces = script.split('{');
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |filled, piece| {
        let known = piece.split_once('}').and_then(|(name, rest)| {
            Some((values.iter().find(|(known, _)| *known == name)?.1, rest))
        });
        let (value, rest) = known.unwrap_or(("{", piece));
        filled + value + rest
    })
}

/// The row that has exactly this key. The database may also match another spelling of it, which
/// no invalidation of the row would reach.
pub fn only_row(rows: Vec<Row>, key: &Key) -> Outcome<Option<Bytes>> {
    let mut exact = rows.into_iter().filter(|row| row.key == *key);
    match (exact.next(), exact.next()) {
        (row, None) => Ok(row.map(|row| row.bytes)),
        _ => Err(key_is_not_unique()),
    }
}

pub fn key_is_not_unique() -> OriginError {
    Fault::Misconfigured
        .because("several rows have this key; the cache's key must be unique in the table")
}

pub fn joined<T>(
    items: impl IntoIterator<Item = T>,
    separator: &str,
    format: impl FnMut(T) -> String,
) -> String {
    items.into_iter().map(format).collect::<Vec<_>>().join(separator)
}

/// A feed that asks `poll` for what has changed since its last cursor.
pub fn polling<'a, F>(
    cursor: Option<String>,
    poll: impl Fn(String) -> F + Send + 'a,
) -> BoxStream<'a, Outcome<Changes>>
where
    F: Future<Output = Outcome<Changes>> + Send + 'a,
{
    let next = move |(cursor, pause)| {
        let polled = poll(cursor);
        async move {
            tokio::time::sleep(pause).await;
            let silent = |_| Fault::Failed.because("the database has gone silent");
            let changes = tokio::time::timeout(LONGEST_POLL, polled).await.map_err(silent)??;
            let cursor = changes.cursor.clone();
            Ok(Some((changes, (cursor, POLL_INTERVAL))))
        }
    };
    stream::try_unfold((cursor.unwrap_or_default(), Duration::ZERO), next).boxed()
}
