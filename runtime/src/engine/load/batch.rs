//! Loading many keys in one query.

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::loader::Loader;
use super::permit::Prepared;
use super::request::Load;
use crate::engine::rules::Priority;
use crate::model::{Answer, Error, Key, LoadError};
use crate::origin::{Collection, Row, key_is_not_unique};

/// These share a connection to Redis, so they cost about one round trip together.
const MAX_CONCURRENT_CLAIMS: usize = 512;

/// What one query has done for a batch.
#[derive(Default)]
pub struct BatchLoad {
    pub answers: Vec<(Key, Result<Answer, Error>)>,
    /// Those that others are loading. Waiting for them first could deadlock two batches.
    pub left: Vec<Load<Key>>,
}

/// The origin's rows by key.
type Fetched = HashMap<Key, Result<Bytes, LoadError>>;

/// Loads, in one query and one slot, the keys that nobody else is loading. It gives up once the rows
/// are larger than `room`.
pub async fn load_together(
    loader: Loader,
    loads: Vec<Load<Key>>,
    room: usize,
) -> Result<BatchLoad, Error> {
    let wanted = Vec::from_iter(loads.iter().map(|load| load.key().clone()));
    let (Some(collection), Ok(_turn)) =
        (loader.collection(), loader.enter(&wanted, Priority::Foreground).await)
    else {
        return Ok(BatchLoad { answers: Vec::new(), left: loads });
    };
    let prepare = async |load: Load<Key>| match loader.lead(&load) {
        Some(pending) => (pending.prepare(Priority::InBatch).await.ok(), load),
        None => (None, load),
    };
    let (mut batch, mut permits) = (BatchLoad::default(), Vec::new());
    let prepared = stream::iter(loads).map(prepare).buffered(MAX_CONCURRENT_CLAIMS);
    for (prepared, load) in prepared.collect::<Vec<_>>().await {
        match prepared {
            Some(Prepared::Ready(permit)) => permits.push(permit),
            Some(Prepared::Needless(answer)) => batch.answers.push((load.subject, Ok(answer))),
            None => batch.left.push(load),
        }
    }
    let Some(first) = permits.first() else { return Ok(batch) };
    let keys = Vec::from_iter(permits.iter().map(|permit| permit.load().key().clone()));
    let too_large = Error::BatchTooLarge { limit: first.tiers().rules.limits().max_batch_size };
    let mut fetched =
        first.in_time(fetch(collection, &keys, room)).await.transpose().ok_or(too_large)?;
    let conclusions = Vec::from_iter(permits.into_iter().zip(&keys).map(|(permit, key)| {
        let rows = fetched.as_mut().map_err(|failure| failure.clone());
        permit.conclude(rows.and_then(|rows| rows.remove(key).transpose()).map(Into::into))
    }));
    let answers =
        stream::iter(conclusions).buffered(MAX_CONCURRENT_CLAIMS).collect::<Vec<_>>().await;
    batch.answers.extend(keys.into_iter().zip(answers));
    Ok(batch)
}

/// None if the rows are larger than `room`.
async fn fetch(
    collection: &dyn Collection,
    keys: &[Key],
    room: usize,
) -> Result<Option<Fetched>, LoadError> {
    let (mut chunks, mut by_key, mut size) = (collection.read_many(keys), Fetched::default(), 0);
    while let Some(rows) = chunks.try_next().await? {
        for Row { key, bytes } in rows {
            size += bytes.len();
            by_key
                .entry(key)
                .and_modify(|row| *row = Err(key_is_not_unique().into()))
                .or_insert(Ok(bytes));
        }
        if size > room {
            return Ok(None);
        }
    }
    Ok(Some(by_key))
}
