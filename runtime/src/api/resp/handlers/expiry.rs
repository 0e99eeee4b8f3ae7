//! `EXISTS`, `TTL` and `EXPIRE`. They see only what is cached, and load nothing.

use std::time::Duration;

use super::invalidate;
use crate::api::resp::arguments::Call;
use crate::api::resp::footprint::Footprint;
use crate::api::resp::outcome::{Outcome, changing, later};
use crate::api::resp::presence::count_cached;
use crate::api::resp::reply::Reply;
use crate::model::{LONGEST, Lifetime};

/// None unless it is above zero.
pub fn span(count: i64, unit: Duration) -> Option<Duration> {
    let count = u64::try_from(count).ok().filter(|&count| count > 0)?;
    Some(Duration::from_millis(count.saturating_mul(unit.as_millis() as u64)).min(LONGEST))
}

pub fn exists(mut call: Call) -> Outcome {
    let entries = call.keys()?;
    later(async move { Ok(count_cached(entries).await) })
}

pub fn time_left(mut call: Call, unit: Duration) -> Outcome {
    let (cache, key) = call.key()?;
    later(async move {
        Ok(Reply::Integer(match cache.reader.time_left(&key).await {
            None => -2,
            Some(Lifetime::Forever) => -1,
            Some(Lifetime::For(left)) => ((left + unit / 2).as_millis() / unit.as_millis()) as i64,
        }))
    })
}

pub fn expire(mut call: Call, unit: Duration) -> Outcome {
    let (cache, key) = call.key()?;
    match span(call.arguments.number()?, unit) {
        Some(left) => changing(Footprint::of([(&cache, &key)]), async move {
            Ok(cache.writer.set_time_left(&key, left).await?.into())
        }),
        None => invalidate::entries(&call, vec![(cache, key)]),
    }
}
