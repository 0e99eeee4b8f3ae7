//! `SET` and its kin, for one key.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::api::resp::arguments::{Arguments, Call};
use crate::api::resp::footprint::Footprint;
use crate::api::resp::operation::{Action, Effect, Operation, check_room};
use crate::api::resp::outcome::{Outcome, changing, done};
use crate::api::resp::refusal::Refusal;
use crate::api::resp::reply::{OK, Reply};
use crate::api::resp::set_options::{SetOptions, Timing};
use crate::api::resp::time::{Expiry, Scale};
use crate::engine::{Cache, Sight, WriteOptions};
use crate::model::{Condition, Key, Stored, Timestamp, WriteMode};

/// What one of these commands asks for.
pub struct Request<'a> {
    value: &'a [u8],
    options: SetOptions,
    /// From whether the value was stored.
    reply: fn(bool) -> Reply,
}

impl<'a> Request<'a> {
    #[inline]
    pub fn set(arguments: &mut Arguments<'a>, now: Timestamp) -> Result<Self, Refusal> {
        let (value, options) = (arguments.bytes()?, SetOptions::read(arguments, now)?);
        Ok(Self { value, options, reply: |is_stored| is_stored.then_some(OK).into() })
    }

    pub fn expiring(
        arguments: &mut Arguments<'a>,
        now: Timestamp,
        scale: Scale,
        command: &str,
    ) -> Result<Self, Refusal> {
        let expiry = Some(scale.read(arguments.bytes()?, 1, now, command)?);
        Ok(Self {
            value: arguments.bytes()?,
            options: SetOptions { expiry, ..SetOptions::default() },
            reply: |_| OK,
        })
    }

    pub fn if_absent(arguments: &mut Arguments<'a>) -> Result<Self, Refusal> {
        let options = SetOptions { condition: Some(Condition::Absent), ..SetOptions::default() };
        Ok(Self { value: arguments.bytes()?, options, reply: Reply::from })
    }

    pub fn exchange(arguments: &mut Arguments<'a>) -> Result<Self, Refusal> {
        let options = SetOptions { answers_old: true, ..SetOptions::default() };
        Ok(Self { value: arguments.bytes()?, options, reply: |_| OK })
    }

    pub fn plan(self) -> Result<Action, Refusal> {
        let SetOptions { condition, answers_old, expiry, keeps_lifetime } = self.options;
        let (value, reply) = (Bytes::copy_from_slice(self.value), self.reply);
        let is_blind = condition.is_none() && !answers_old && !keeps_lifetime;
        Ok(Action::on_one(
            if is_blind { Sight::Nothing } else { Sight::Cached },
            Effect::Value,
            move |slot| {
                let old = slot.cached().cloned();
                let is_met = condition
                    .is_none_or(|condition| old.is_some() == (condition == Condition::Present));
                if is_met {
                    if keeps_lifetime {
                        slot.replace(value.clone())
                    } else {
                        slot.set(value.clone())
                    }
                    expiry.inspect(|expiry| slot.end_at(expiry.moment(slot.now, slot.skew())));
                }
                Ok(if answers_old { old.as_ref().into() } else { reply(is_met) })
            },
        ))
    }
}

/// Most of these need no read first, and so can go to an origin too.
#[inline]
pub fn run<'a>(
    mut call: Call<'a>,
    read: impl FnOnce(&mut Arguments<'a>, Timestamp) -> Result<Request<'a>, Refusal>,
) -> Outcome {
    let ((cache, key), request) = (call.borrowed_key()?, read(&mut call.arguments, call.now)?);
    let SetOptions { condition, answers_old, expiry, keeps_lifetime } = request.options;
    let is_timed_exactly =
        matches!(expiry, Some(Expiry::At(_))) && cache.settings.write == WriteMode::None;
    if answers_old || keeps_lifetime || is_timed_exactly {
        return Operation { keys: vec![(cache.clone(), key)], action: request.plan()? }
            .run_alone(call.engine);
    }
    let left = |expiry: Expiry| {
        expiry.moment(call.now, cache.skew()).since(call.now).max(Duration::from_millis(1))
    };
    write(
        &call,
        cache,
        key,
        request,
        WriteOptions { condition, lifetime: expiry.map(left), ..WriteOptions::default() },
    )
}

#[inline]
fn write(
    call: &Call,
    cache: &Arc<Cache>,
    key: Key,
    request: Request,
    options: WriteOptions,
) -> Outcome {
    let (Request { value, reply, .. }, is_conditional) = (request, options.condition.is_some());
    let answer = move |cache: &Cache, stored: Stored| {
        check_stored(cache, stored).map(|()| reply(stored.is_ok() || !is_conditional))
    };
    call.look_ahead(cache);
    if let Some(stored) = cache.writer.write_at_once(&key, value, &options, call.now) {
        return done(answer(cache, stored?)?);
    }
    let footprint = Footprint::of([(cache, &key)]);
    let (engine, cache, value) =
        (call.engine.clone(), cache.clone(), Bytes::copy_from_slice(value));
    changing(footprint, async move {
        answer(
            &cache,
            engine.changes.write(&cache, vec![(key, Some(value))], &options).await?.outcome(),
        )
    })
}

/// It is enough that the origin has taken it.
#[inline]
pub fn check_stored(cache: &Cache, stored: Stored) -> Result<(), Refusal> {
    if stored.is_err() && cache.settings.write == WriteMode::None {
        check_room(stored)
    } else {
        Ok(())
    }
}

pub fn get_and_delete() -> Result<Action, Refusal> {
    Ok(Action::on_one(Sight::Cached, Effect::None, |slot| Ok(slot.remove().as_ref().into())))
}

pub fn get_and_expire(mut arguments: Arguments, now: Timestamp) -> Result<Action, Refusal> {
    let mut timing = Timing::default();
    while let Some(option) = arguments.option() {
        timing.take(&option, "PERSIST", &mut arguments)?;
    }
    let (expiry, persists) = (timing.expiry(now, "getex"), timing.has_flag);
    let effect =
        if matches!(expiry, Ok(None)) && !persists { Effect::None } else { Effect::Lifetime };
    Ok(Action::on_one(Sight::Served, effect, move |slot| {
        // Redis judges the time only if there is a value.
        let Some(value) = slot.served().cloned() else { return Ok(Reply::Nil) };
        match expiry.clone()? {
            Some(expiry) => slot.end_at(expiry.moment(slot.now, slot.skew())),
            None if persists && slot.end() != Some(Timestamp::NEVER) => {
                slot.end_at(Timestamp::NEVER)
            }
            None => {}
        }
        Ok(Reply::Bulk(value))
    }))
}
