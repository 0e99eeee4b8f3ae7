//! What an origin can do. Every one reads a key; the rest is optional.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt, TryStreamExt};

use super::{Fault, OriginError, Versioned};
use crate::model::{CacheSpec, Facts, Headers, Key, Loaded, Role, Selection};

/// An origin's answer.
pub type Outcome<T> = Result<T, OriginError>;

/// Rows are passed on this many at a time, so that a whole table is never held twice.
pub const ROWS_PER_CHUNK: usize = 1000;
/// Fewer, if they are this large. A reader that has a limit is then not sent much past it.
const BYTES_PER_CHUNK: usize = 256 << 10;
/// Past this many changes in one poll, a feed says that everything has changed.
pub const MAX_CHANGES: usize = 50_000;

/// Where a cache loads from.
#[async_trait]
pub trait Origin: Send + Sync {
    /// Says where it is, with no secret.
    fn describe(&self) -> String;

    /// Looks for a wrong table, column or login.
    async fn check(&self) -> Outcome<()> {
        Ok(())
    }

    /// The bytes for this key, not yet checked, or none if there is no such value.
    async fn read(&self, key: &Key) -> Outcome<Option<Bytes>>;

    /// Like [`read`](Self::read), with the facts of the answer. `stored` are the headers of an earlier one, which may still hold.
    async fn fetch(&self, key: &Key, _stored: Option<&Headers>) -> Outcome<Fetched> {
        Ok(Fetched::Whole(self.read(key).await?.into()))
    }

    fn collection(&self) -> Option<&dyn Collection> {
        None
    }

    fn writer(&self) -> Option<&dyn Writer> {
        None
    }

    fn feed(&self) -> Option<&dyn ChangeFeed> {
        None
    }
}

/// An origin's answer to a read that may be conditional.
pub enum Fetched {
    Whole(Loaded),
    Unchanged(Facts),
}

/// A value that an origin has found, with its key.
pub struct Row {
    pub key: Key,
    pub bytes: Bytes,
}

/// Rows on their way to a reader.
#[derive(Default)]
pub struct Chunk {
    pub rows: Vec<Row>,
    size: usize,
}

impl Chunk {
    /// Returns the rows so far, once they are enough.
    pub fn push(&mut self, row: Row) -> Option<Vec<Row>> {
        self.size += row.bytes.len();
        self.rows.push(row);
        let is_full = self.rows.len() >= ROWS_PER_CHUNK || self.size >= BYTES_PER_CHUNK;
        is_full.then(|| std::mem::take(self).rows)
    }
}

/// Chunks of rows. Dropping it ends the query.
pub type RowStream<'a> = BoxStream<'a, Outcome<Vec<Row>>>;

pub fn in_chunks<'a>(rows: impl Stream<Item = Outcome<Row>> + Send + 'a) -> RowStream<'a> {
    let next = async |rows: Option<BoxStream<'a, Outcome<Row>>>| {
        let (Some(mut rows), mut chunk) = (rows, Chunk::default()) else { return Ok(None) };
        while let Some(row) = rows.try_next().await? {
            if let Some(full) = chunk.push(row) {
                return Ok(Some((full, Some(rows))));
            }
        }
        Ok(Some((chunk.rows, None)))
    };
    stream::try_unfold(Some(rows.boxed()), next).boxed()
}

/// The rows of one partition or, with an index's name and a text, those that have that text.
#[derive(Clone)]
pub struct Filter {
    /// Any key of the partition.
    pub partition: Key,
    pub index: Option<(String, String)>,
}

impl Filter {
    /// Each part's or index's name, and the text that it must have.
    pub fn conditions(&self, cache: &CacheSpec) -> Vec<(String, Option<String>)> {
        let parts = cache.parts.iter().zip(self.partition.decode(cache.count(Role::Partition)));
        let parts = parts.map(|(part, text)| (part.name.clone(), text.map(String::from)));
        parts.chain(self.index.clone().map(|(name, text)| (name, Some(text)))).collect()
    }
}

/// An origin that can be asked for many rows at once.
pub trait Collection: Send + Sync {
    /// The rows that exist, in one query.
    fn read_many<'a>(&'a self, keys: &'a [Key]) -> RowStream<'a>;

    fn select(&self, filter: Filter) -> RowStream<'_>;
}

/// An origin that can be changed.
#[async_trait]
pub trait Writer: Send + Sync {
    /// Writes or, with no bytes, deletes each key. Answers with what the origin now holds for each.
    async fn write(&self, changes: &[(Key, Option<Bytes>)]) -> Outcome<Vec<Option<Bytes>>>;

    /// Like [`write`](Self::write), with the facts of each answer. None where it is not known what the origin holds.
    async fn write_through(
        &self,
        changes: &[(Key, Option<Bytes>)],
    ) -> Outcome<Vec<Option<Loaded>>> {
        Ok(self.write(changes).await?.into_iter().map(|bytes| Some(bytes.into())).collect())
    }

    /// Whether a write leaves the columns that it does not name as they are. None until a
    /// [`check`](Origin::check) has found that out.
    fn keeps_other_columns(&self) -> Option<bool> {
        Some(false)
    }

    fn versioned(&self) -> Option<&dyn Versioned> {
        None
    }

    fn conditional(&self) -> Option<&dyn Conditional> {
        None
    }

    async fn remove_partition(&self, _partition: &Key) -> Outcome<()> {
        Err(Fault::Invalid.because(
            "this kind of origin cannot delete a whole partition; remove its keys instead",
        ))
    }
}

/// An origin that can compare a row and change it in one step.
#[async_trait]
pub trait Conditional: Send + Sync {
    /// Writes or deletes a key's row, if that is still just as it was read.
    async fn swap(&self, key: &Key, expected: Option<&Bytes>, row: Option<Bytes>) -> Outcome<Swap>;
}

/// What a swap came to.
pub enum Swap {
    /// With what the origin now holds.
    Done(Option<Bytes>),
    Changed,
}

/// Makes a change at an origin. One that outlasts `load_timeout` may yet land.
pub async fn write_in_time<'a, T>(
    origin: Option<&'a dyn Origin>,
    load_timeout: Duration,
    change: impl FnOnce(&'a dyn Writer) -> BoxFuture<'a, Outcome<T>>,
) -> Outcome<T> {
    let writer = origin
        .and_then(Origin::writer)
        .ok_or_else(|| Fault::Misconfigured.because("the origin cannot be written to"))?;
    let too_slow = |_| {
        Fault::Uncertain
            .because("the origin took longer than `load_timeout`, and may yet make the change")
    };
    tokio::time::timeout(load_timeout, change(writer)).await.map_err(too_slow)?
}

/// What has changed, up to a place in the feed. With nothing outdated, it is a heartbeat.
pub struct Changes {
    pub outdated: Vec<Selection>,
    pub cursor: String,
    pub standing: Standing,
}

/// What some changes say of their feed.
#[derive(PartialEq)]
pub enum Standing {
    Current,
    /// Likewise, and once the next changes are asked for, the origin forgets those before this cursor. So it must be saved first.
    Checkpoint,
    /// It is alive, but may be missing changes, for this reason.
    Stalled(&'static str),
}

impl Changes {
    pub fn new(outdated: Vec<Selection>, cursor: String) -> Self {
        Self { outdated, cursor, standing: Standing::Current }
    }

    pub fn stalled(cursor: String, why: &'static str) -> Self {
        Self { outdated: Vec::new(), cursor, standing: Standing::Stalled(why) }
    }
}

/// Whom a feed is followed for.
#[derive(Clone, Copy, PartialEq)]
pub enum Audience {
    /// Its cursor ends with the process.
    ThisNode,
    /// Any of them may go on from its cursor.
    AllNodes,
}

/// The SQL of a set-up, and what the operator should know of it.
pub struct Script {
    pub sql: String,
    pub notes: Vec<String>,
}

/// An origin that tells of its changes.
#[async_trait]
pub trait ChangeFeed: Send + Sync {
    /// The changes after `cursor`. With none, or one that it cannot go on from, all is outdated.
    fn follow(&self, cursor: Option<String>, audience: Audience)
    -> BoxStream<'_, Outcome<Changes>>;

    /// Looks for what no set-up could mend, such as a view.
    async fn check(&self) -> Outcome<()> {
        Ok(())
    }

    /// How much of its own log the origin is holding back for this feed, if it does so.
    async fn retained_bytes(&self) -> Outcome<Option<u64>> {
        Ok(None)
    }

    /// Deletes old changes from a log that the origin keeps for Larder. A follower does so by itself.
    async fn prune(&self) -> Outcome<()> {
        Ok(())
    }

    /// The SQL that sets up the feed and the table of versions, if they need any. It is also run, unless this is a `dry_run`.
    async fn prepare(&self, _dry_run: bool) -> Outcome<Option<Script>> {
        Ok(None)
    }

    /// Likewise, the SQL that takes them away.
    async fn remove(&self, _dry_run: bool) -> Outcome<Option<Script>> {
        Ok(None)
    }
}
