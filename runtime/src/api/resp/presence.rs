//! Counting the keys that are cached, for `EXISTS` and `DEL`.

use std::sync::Arc;

use futures_util::{StreamExt, stream};

use super::reply::Reply;
use crate::engine::Cache;
use crate::model::Key;

const MAX_CONCURRENT_LOOKUPS: usize = 128;

pub async fn count_cached(entries: Vec<(Arc<Cache>, Key)>) -> Reply {
    let lookups = stream::iter(entries)
        .map(async |(cache, key)| i64::from(cache.reader.time_left(&key).await.is_some()));
    Reply::Integer(
        lookups.buffer_unordered(MAX_CONCURRENT_LOOKUPS).fold(0, async |sum, one| sum + one).await,
    )
}
