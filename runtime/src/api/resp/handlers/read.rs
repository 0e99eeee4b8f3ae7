//! `GET` and its kin, the same under a profile, and `LARDER.LIST`.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::try_join_all;

use crate::api::resp::arguments::{Call, by_cache};
use crate::api::resp::keyspace;
use crate::api::resp::operation::{Action, Batch, Effect, Keys, Operation};
use crate::api::resp::outcome::{Begun, Outcome, later};
use crate::api::resp::refusal::Refusal;
use crate::api::resp::reply::Reply;
use crate::engine::{Cache, Engine, Lookup, Sight, WORK_PER_ROW, work_on};
use crate::model::{Answer, Directives, Key, Source};

pub fn get(mut call: Call) -> Outcome {
    let (cache, form) = call.located()?;
    call.look_ahead(cache);
    let subject = form.subject(cache)?;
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
    let (cache, form) = call.located()?;
    read(cache.profile(call.arguments.text()?)?, form.subject(cache)?)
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
    read_at_one_moment(call.keys()?, call.engine.clone())
}

fn read_at_one_moment(keys: Vec<(Arc<Cache>, Key)>, engine: Arc<Engine>) -> Outcome {
    later(async move {
        let before = engine.reviser.settle();
        let reply = read_many(keys.clone(), &engine).await?;
        if engine.reviser.settle() == before {
            return Ok(reply);
        }
        // It may have seen half of a transaction.
        Ok(Batch::of([Operation { keys, action: plan_get_many()? }])
            .run(&engine)
            .await?
            .pop()
            .into())
    })
}

pub fn plan_get() -> Result<Action, Refusal> {
    Ok(Action::on_one(Sight::Served, Effect::None, |slot| Ok(slot.served().into())))
}

pub fn plan_get_many() -> Result<Action, Refusal> {
    Ok(Action::on_all(Sight::Served, Effect::None, |entries| {
        Ok(Reply::Array(entries.map(|slot| slot.served().into())))
    }))
}

pub fn length() -> Result<Action, Refusal> {
    Ok(Action::on_one(Sight::Served, Effect::None, |slot| {
        Ok(Reply::Integer(slot.served().map_or(0, Bytes::len) as i64))
    }))
}

pub fn kind() -> Result<Action, Refusal> {
    Ok(Action::on_one(Sight::Cached, Effect::None, |slot| {
        Ok(Reply::Status(slot.cached().map_or("none", |_| "string")))
    }))
}

pub fn get_many_under_profile(mut call: Call) -> Outcome {
    let keys = Keys::AllButFirst.resolve(&mut call)?;
    let profile = call.arguments.text()?;
    let keys = keys.into_iter().map(|(cache, key)| Ok((cache.profile(profile)?, key)));
    read_at_one_moment(keys.collect::<Result<_, Refusal>>()?, call.engine.clone())
}

/// Clients take an error among the values for a value, so one failed load fails the command.
async fn read_many(keys: Vec<(Arc<Cache>, Key)>, engine: &Engine) -> Result<Reply, Refusal> {
    // With an async closure here, rustc 1.95 panics in incremental builds.
    let reads = by_cache(keys).into_iter().map(|(cache, places, keys)| async move {
        let answers = cache.reader.read_many(&keys, Directives::default()).await?;
        places
            .into_iter()
            .zip(answers)
            .map(|(place, answer)| Ok((place, answer?)))
            .collect::<Result<Vec<_>, Refusal>>()
    });
    let mut answers = Vec::from_iter(try_join_all(reads).await?.into_iter().flatten());
    engine
        .limits()
        .check_batch_size(answers.iter().map(|(_, answer): &(_, Answer)| answer.size()).sum())?;
    answers.sort_unstable_by_key(|&(place, _)| place);
    Ok(Reply::Array(answers.into_iter().map(|(_, answer)| answer.into()).collect()))
}

/// A map from keys to values, or nil if the list is not cached and cannot be loaded.
pub fn list(mut call: Call) -> Outcome {
    let (cache, spelling) = call.spelling()?;
    let (list, cache) = (cache.list_key(cache.spelled_partition(spelling)?)?, cache.clone());
    let catalog = call.catalog.clone();
    later(async move {
        let listing = cache.scanner.read(&cache.list(&list), Directives::default()).await?;
        if listing.source == Source::Uncached {
            return Ok(Reply::Nil);
        }
        let work = listing.value.len() * WORK_PER_ROW;
        let format = move || {
            let rows = listing.into_sorted().into_iter();
            let spell =
                |key| keyspace::spell(&catalog, &cache, &key).map(|text| Reply::Bulk(text.into()));
            Reply::Map(
                rows.map(|(key, value)| (spell(key).into(), Reply::Bulk(value.bytes))).collect(),
            )
        };
        Ok(work_on(work, format).await)
    })
}
