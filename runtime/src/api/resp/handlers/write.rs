//! `MSET`, `MSETNX` and `LARDER.REMOVE`.

use std::sync::Arc;

use bytes::Bytes;

use super::set::check_stored;
use crate::api::resp::arguments::{Arguments, Call, by_cache};
use crate::api::resp::footprint::Footprint;
use crate::api::resp::operation::{Action, Effect, Entries, Keys};
use crate::api::resp::outcome::{Outcome, changing};
use crate::api::resp::refusal::Refusal;
use crate::api::resp::reply::{OK, Reply};
use crate::engine::{Cache, Sight, WriteOptions};
use crate::model::Key;

pub fn set_many(mut call: Call) -> Outcome {
    call.engine.limits().check_batch_keys(call.arguments.left() / 2)?;
    let values = values(call.arguments.clone(), "mset")?;
    let pairs = Keys::Pairs.resolve(&mut call)?.into_iter().zip(values);
    change_all(&call, pairs.map(|((cache, key), value)| (cache, (key, Some(value)))).collect(), OK)
}

pub fn plan_set_many(arguments: Arguments) -> Result<Action, Refusal> {
    let values = values(arguments, "mset")?;
    Ok(Action::on_all(Sight::Nothing, Effect::Value, move |entries| {
        set_all(entries, &values);
        Ok(OK)
    }))
}

pub fn set_many_if_absent(arguments: Arguments) -> Result<Action, Refusal> {
    let values = values(arguments, "msetnx")?;
    Ok(Action::on_all(Sight::Cached, Effect::Value, move |entries| {
        let are_absent = entries.count(|slot| slot.cached().is_some()) == 0;
        if are_absent {
            set_all(entries, &values);
        }
        Ok(are_absent.into())
    }))
}

fn values(mut arguments: Arguments, command: &str) -> Result<Vec<Bytes>, Refusal> {
    if arguments.left() % 2 == 1 {
        return Err(Refusal::new(format!("wrong number of arguments for '{command}' command")));
    }
    (0..arguments.left() / 2)
        .map(|_| arguments.bytes().and_then(|_key| arguments.value()))
        .collect()
}

fn set_all(entries: &mut Entries, values: &[Bytes]) {
    let mut values = values.iter().cloned();
    entries.map(|slot| values.next().map(|value| slot.set(value)));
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
                .try_for_each(|stored| check_stored(&cache, stored))
                .and(reply);
        }
        reply
    })
}
