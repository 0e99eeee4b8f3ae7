//! `SET` and its kin, `MSET` and `LARDER.REMOVE`.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::api::resp::arguments::{Arguments, Call, by_cache, unknown_option};
use crate::api::resp::footprint::Footprint;
use crate::api::resp::outcome::{Outcome, changing, done};
use crate::api::resp::refusal::Refusal;
use crate::api::resp::reply::{OK, Reply};
use crate::engine::{Cache, WriteOptions};
use crate::model::{Condition, Key, NotStored, Stored, WriteMode};

pub fn set(mut call: Call) -> Outcome {
    let (entry, value, mut options) =
        (call.borrowed_key()?, call.arguments.bytes()?, WriteOptions::default());
    while let Some(option) = call.arguments.option() {
        match (&*option, options.lifetime, options.condition) {
            ("EX", None, _) => {
                options.lifetime = Some(lifetime(&mut call.arguments, Duration::from_secs(1))?)
            }
            ("PX", None, _) => {
                options.lifetime = Some(lifetime(&mut call.arguments, Duration::from_millis(1))?)
            }
            ("NX", _, None) => options.condition = Some(Condition::Absent),
            ("XX", _, None) => options.condition = Some(Condition::Present),
            _ => return Err(unknown_option(&option, "one of EX and PX, and one of NX and XX")),
        }
    }
    // A value that the policy keeps out is as one that was evicted at once. Only a condition asks for more.
    let reply = if options.condition.is_some() {
        |stored: Stored| stored.ok().map(|()| OK).into()
    } else {
        |_| OK
    };
    write(&call, entry, value, options, reply)
}

pub fn set_expiring(mut call: Call, unit: Duration) -> Outcome {
    let (entry, lifetime, value) =
        (call.borrowed_key()?, lifetime(&mut call.arguments, unit)?, call.arguments.bytes()?);
    write(
        &call,
        entry,
        value,
        WriteOptions { lifetime: Some(lifetime), ..WriteOptions::default() },
        |_| OK,
    )
}

pub fn set_if_absent(mut call: Call) -> Outcome {
    let (entry, value) = (call.borrowed_key()?, call.arguments.bytes()?);
    write(
        &call,
        entry,
        value,
        WriteOptions { condition: Some(Condition::Absent), ..WriteOptions::default() },
        |stored| stored.is_ok().into(),
    )
}

fn lifetime(arguments: &mut Arguments, unit: Duration) -> Result<Duration, Refusal> {
    let lifetime = super::expiry::span(arguments.number()?, unit);
    lifetime.ok_or_else(|| Refusal::new("invalid expire time; give a number above zero"))
}

fn write(
    call: &Call,
    (cache, key): (&Arc<Cache>, Key),
    value: &[u8],
    options: WriteOptions,
    reply: fn(Stored) -> Reply,
) -> Outcome {
    call.look_ahead(cache);
    if let Some(stored) = cache.writer.write_at_once(&key, value, &options, call.now) {
        return done(reply(unless_dropped(cache, stored?)?));
    }
    let footprint = Footprint::of([(cache, &key)]);
    let (engine, cache, value) =
        (call.engine.clone(), cache.clone(), Bytes::copy_from_slice(value));
    changing(footprint, async move {
        let committed = engine.changes.write(&cache, vec![(key, Some(value))], &options).await?;
        Ok(reply(unless_dropped(&cache, committed.outcome())?))
    })
}

/// A value that there was no room for is an error, unless the origin has taken it.
fn unless_dropped(cache: &Cache, stored: Stored) -> Result<Stored, Refusal> {
    let why = match stored {
        _ if cache.settings.write != WriteMode::None => return Ok(stored),
        Err(NotStored::RedisFull) => "Redis is at its `maxmemory`; raise that, or let it evict",
        Err(NotStored::TooLarge) => "it does not fit in memory; raise `memory.max_size`",
        _ => return Ok(stored),
    };
    Err(Refusal::with_code(
        "OOM",
        format!("the value was not stored, and any earlier one is removed: {why}"),
    ))
}

pub fn set_many(mut call: Call) -> Outcome {
    if call.arguments.left() % 2 == 1 {
        return Err(Refusal::new("wrong number of arguments for 'mset' command"));
    }
    call.engine.limits().check_batch_keys(call.arguments.left() / 2)?;
    let mut changes = Vec::new();
    while call.arguments.left() > 0 {
        let (cache, key) = call.key()?;
        changes.push((cache, (key, Some(call.arguments.value()?))));
    }
    change_all(&call, changes, OK)
}

pub fn remove(mut call: Call) -> Outcome {
    let changes = Vec::from_iter(call.keys()?.into_iter().map(|(cache, key)| (cache, (key, None))));
    let count = Reply::Integer(changes.len() as i64);
    change_all(&call, changes, count)
}

type Change = (Arc<Cache>, (Key, Option<Bytes>));

fn change_all(call: &Call, changes: Vec<Change>, reply: Reply) -> Outcome {
    let footprint = Footprint::of(changes.iter().map(|(cache, (key, _))| (cache, key)));
    let (engine, groups) = (call.engine.clone(), by_cache(changes));
    changing(footprint, async move {
        // A bad value for a later cache must stop the first one's change too.
        for (cache, _, changes) in groups.iter().skip(1) {
            for (_, bytes) in changes {
                cache.rules.check(bytes.clone()).await?;
            }
        }
        let mut reply = Ok(reply);
        for (cache, _, changes) in groups {
            let committed = engine.changes.write(&cache, changes, &WriteOptions::default()).await?;
            reply = committed
                .outcomes
                .into_iter()
                .try_for_each(|stored| unless_dropped(&cache, stored).map(drop))
                .and(reply);
        }
        reply
    })
}
