//! `EXISTS`, `TTL`, `EXPIRE` and their kin. They see only what is cached, and load nothing.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::{StreamExt, stream};

use crate::api::resp::arguments::{Arguments, Call};
use crate::api::resp::operation::{Action, Effect};
use crate::api::resp::outcome::{Outcome, later};
use crate::api::resp::refusal::Refusal;
use crate::api::resp::reply::Reply;
use crate::api::resp::time::Scale;
use crate::engine::{Cache, Sight};
use crate::model::text::excerpt;
use crate::model::{Directives, Key, Timestamp};

const MAX_CONCURRENT_LOOKUPS: usize = 128;

pub fn exists(mut call: Call) -> Outcome {
    count(call.keys()?, async |(cache, key)| cache.reader.end_of(&key).await.is_some())
}

/// Unlike `EXISTS`, it is a use of the entries.
pub fn touch(mut call: Call) -> Outcome {
    let directives = Directives { only_if_cached: true, ..Directives::default() };
    count(call.keys()?, move |(cache, key)| async move {
        cache.reader.read(&key, directives).await.is_ok_and(|answer| answer.value.is_some())
    })
}

fn count<F: Future<Output = bool> + Send>(
    entries: Vec<(Arc<Cache>, Key)>,
    counts: impl FnMut((Arc<Cache>, Key)) -> F + Send + 'static,
) -> Outcome {
    later(async move {
        let lookups = stream::iter(entries).map(counts).buffer_unordered(MAX_CONCURRENT_LOOKUPS);
        Ok(Reply::Integer(lookups.fold(0, async |sum, one| sum + i64::from(one)).await))
    })
}

pub fn plan_exists() -> Result<Action, Refusal> {
    Ok(Action::on_all(Sight::Cached, Effect::None, |entries| {
        Ok(Reply::Integer(entries.count(|slot| slot.cached().is_some())))
    }))
}

pub fn tell_end(mut call: Call, scale: Scale) -> Outcome {
    let (cache, key) = call.key()?;
    later(async move {
        let end = cache.reader.end_of(&key).await;
        Ok(Reply::Integer(scale.tell(end, cache.now(), cache.skew())))
    })
}

pub fn plan_tell_end(scale: Scale) -> Result<Action, Refusal> {
    Ok(Action::on_one(Sight::Cached, Effect::None, move |slot| {
        Ok(Reply::Integer(scale.tell(slot.end(), slot.now, slot.skew())))
    }))
}

/// An option of `EXPIRE`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum OnlyIf {
    Endless,
    Ending,
    Later,
    Sooner,
}

pub fn expire(
    mut arguments: Arguments,
    now: Timestamp,
    scale: Scale,
    command: &str,
) -> Result<Action, Refusal> {
    let (count, conditions) = (arguments.bytes()?, conditions(arguments)?);
    let expiry = scale.read(count, i64::MIN, now, command)?;
    Ok(Action::on_one(Sight::Cached, Effect::Lifetime, move |slot| {
        let (Some(old), new) = (slot.end(), expiry.moment(slot.now, slot.skew())) else {
            return Ok(false.into());
        };
        let is_met = conditions.iter().all(|only| match only {
            OnlyIf::Endless => old == Timestamp::NEVER,
            OnlyIf::Ending => old != Timestamp::NEVER,
            OnlyIf::Later => new > old,
            OnlyIf::Sooner => new < old,
        });
        if is_met {
            slot.end_at(new);
        }
        Ok(is_met.into())
    }))
}

fn conditions(mut arguments: Arguments) -> Result<BTreeSet<OnlyIf>, Refusal> {
    let mut conditions = BTreeSet::new();
    while let Ok(option) = arguments.bytes().map(String::from_utf8_lossy) {
        conditions.insert(match &*excerpt(&option).to_ascii_uppercase() {
            "NX" => OnlyIf::Endless,
            "XX" => OnlyIf::Ending,
            "GT" => OnlyIf::Later,
            "LT" => OnlyIf::Sooner,
            _ => return Err(Refusal::new(format!("Unsupported option {}", excerpt(&option)))),
        });
    }
    let clash = match conditions.len() {
        2.. if conditions.contains(&OnlyIf::Endless) => "NX and XX, GT or LT",
        _ if conditions.contains(&OnlyIf::Later) && conditions.contains(&OnlyIf::Sooner) => {
            "GT and LT"
        }
        _ => return Ok(conditions),
    };
    Err(Refusal::new(format!("{clash} options at the same time are not compatible")))
}

pub fn persist() -> Result<Action, Refusal> {
    Ok(Action::on_one(Sight::Cached, Effect::Lifetime, |slot| {
        let ends = slot.end().is_some_and(|end| end != Timestamp::NEVER);
        if ends {
            slot.end_at(Timestamp::NEVER);
        }
        Ok(ends.into())
    }))
}
