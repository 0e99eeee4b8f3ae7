//! `GET` and `MGET`, the same under a profile, and `LARDER.LIST`.

use std::sync::Arc;

use futures_util::future::try_join_all;

use crate::api::resp::arguments::{Call, by_cache};
use crate::api::resp::outcome::{Begun, Outcome, later};
use crate::api::resp::refusal::Refusal;
use crate::api::resp::reply::Reply;
use crate::engine::{Cache, Engine, Lookup, WORK_PER_ROW, work_on};
use crate::model::{Answer, Directives, Key, Source};

pub fn get(mut call: Call) -> Outcome {
    let (cache, spelling) = call.spelling()?;
    call.look_ahead(cache);
    let subject = cache.subject(spelling)?;
    if let Lookup::Key(key) = &subject
        && let Some(()) = cache
            .reader
            .hit(key, call.now, |value, _| call.output.push_value(value.map(|value| value.bytes)))
    {
        return Ok(Begun::Written);
    }
    read(cache.clone(), subject)
}

pub fn get_under_profile(mut call: Call) -> Outcome {
    let (cache, spelling) = call.spelling()?;
    read(cache.profile(call.arguments.text()?)?, cache.subject(spelling)?)
}

fn read(cache: Arc<Cache>, subject: Lookup) -> Outcome {
    later(async move {
        Ok(Reply::from(match subject {
            Lookup::Key(key) => cache.reader.read(&key, Directives::default()).await?,
            Lookup::Alias(alias) => {
                cache.scanner.read(&alias, Directives::default()).await?.into_single()
            }
        }))
    })
}

pub fn get_many(mut call: Call) -> Outcome {
    read_many(call.keys()?, call.engine.clone())
}

pub fn get_many_under_profile(mut call: Call) -> Outcome {
    let profile = call.arguments.text()?;
    let keys = call.keys()?.into_iter().map(|(cache, key)| Ok((cache.profile(profile)?, key)));
    read_many(keys.collect::<Result<_, Refusal>>()?, call.engine.clone())
}

/// Clients take an error among the values for a value, so one failed load fails the command.
fn read_many(keys: Vec<(Arc<Cache>, Key)>, engine: Arc<Engine>) -> Outcome {
    later(async move {
        let reads = by_cache(keys).into_iter().map(async |(cache, places, keys)| {
            let answers = cache.reader.read_many(&keys, Directives::default()).await?;
            places
                .into_iter()
                .zip(answers)
                .map(|(place, answer)| Ok((place, answer?)))
                .collect::<Result<Vec<_>, Refusal>>()
        });
        let mut answers = Vec::from_iter(try_join_all(reads).await?.into_iter().flatten());
        engine.limits().check_batch_size(
            answers.iter().map(|(_, answer): &(_, Answer)| answer.size()).sum(),
        )?;
        answers.sort_unstable_by_key(|&(place, _)| place);
        Ok(Reply::Array(answers.into_iter().map(|(_, answer)| answer.into()).collect()))
    })
}

/// A map from keys to values, or nil if the list is not cached and cannot be loaded.
pub fn list(mut call: Call) -> Outcome {
    let (cache, spelling) = call.spelling()?;
    let (list, cache) = (cache.list_key(cache.spelled_partition(spelling)?)?, cache.clone());
    later(async move {
        let listing = cache.scanner.read(&cache.list(&list), Directives::default()).await?;
        if listing.source == Source::Uncached {
            return Ok(Reply::Nil);
        }
        let work = listing.value.len() * WORK_PER_ROW;
        let format = move || {
            let rows = listing.into_sorted().into_iter();
            Reply::Map(
                rows.map(|(key, value)| (cache.spell(&key).into(), Reply::Bulk(value.bytes)))
                    .collect(),
            )
        };
        Ok(work_on(work, format).await)
    })
}
