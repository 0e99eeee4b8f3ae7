//! `EXISTS`, `TTL` and `EXPIRE`. They see only what is cached, and load nothing.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};

use super::arguments::Call;
use super::{Outcome, Reply, invalidate, later};
use crate::engine::Cache;
use crate::model::{Key, LONGEST, Lifetime};

const MAX_CONCURRENT_LOOKUPS: usize = 128;

/// None unless it is above zero.
pub fn span(count: i64, unit: Duration) -> Option<Duration> {
    let count = u64::try_from(count).ok().filter(|&count| count > 0)?;
    Some(Duration::from_millis(count.saturating_mul(unit.as_millis() as u64)).min(LONGEST))
}

pub async fn count_cached(entries: Vec<(Arc<Cache>, Key)>) -> Reply {
    let lookups = stream::iter(entries)
        .map(async |(cache, key)| i64::from(cache.time_left(&key).await.is_some()));
    Reply::Integer(
        lookups.buffer_unordered(MAX_CONCURRENT_LOOKUPS).fold(0, async |sum, one| sum + one).await,
    )
}

pub fn exists(mut call: Call) -> Outcome {
    let entries = call.keys()?;
    later(async move { Ok(count_cached(entries).await) })
}

pub fn time_left(mut call: Call, unit: Duration) -> Outcome {
    let (cache, key) = call.key()?;
    later(async move {
        Ok(Reply::Integer(match cache.time_left(&key).await {
            None => -2,
            Some(Lifetime::Forever) => -1,
            Some(Lifetime::For(left)) => ((left + unit / 2).as_millis() / unit.as_millis()) as i64,
        }))
    })
}

pub fn expire(mut call: Call, unit: Duration) -> Outcome {
    let (cache, key) = call.key()?;
    match span(call.arguments.number()?, unit) {
        Some(left) => later(async move { Ok(cache.set_time_left(&key, left).await?.into()) }),
        None => invalidate::entries(&call, vec![(cache, key)]),
    }
}
