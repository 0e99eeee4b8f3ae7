//! A cheaper way for a large batch that only stores values with keys of their own: plain commands, and
//! then `write_plain.lua`, in one transaction.

use std::time::Duration;

use foldhash::HashMap;
use redis::{RedisResult, Value, cmd, from_redis_value};

use super::layout::{Layout, encode_id};
use super::writes::{Action, Reply, Write};
use crate::redis::net::Session;
use crate::redis::scripts::WRITE_PLAIN;
use crate::redis::shards::Author;

/// For fewer, sending the script costs more than this saves.
const LEAST_WRITES: usize = 24;

/// None if nothing was done: the batch is not of this kind, or Redis has refused it, as when it is full.
pub async fn send(
    layout: &Layout,
    session: &Session,
    shards: &[usize],
    by_shard: &[&[&Write]],
    gives_up_at: u64,
) -> RedisResult<Option<Reply>> {
    let all = || by_shard.iter().copied().flatten().copied();
    if !session.may_transact
        || all().count() < LEAST_WRITES
        || !all().all(|write| matches!(write.action, Action::Plain(..)))
    {
        return Ok(None);
    }
    // Of a key's writes, only the last sets its value.
    let last: HashMap<_, _> = all().map(|write| (&write.key, write)).collect();
    let (mut request, mut fences, mut lasting, mut script) =
        (redis::pipe(), cmd("UNLINK"), cmd("MSET"), cmd("EVAL"));
    request.cmd("MULTI");
    layout
        .shards
        .address(script.arg(WRITE_PLAIN), shards, Author::ThisNode)
        .arg(&*layout.name)
        .arg(&*layout.plan)
        .arg(gives_up_at);
    for writes in by_shard {
        let tag = &layout.shards.all[writes[0].shard].tag;
        let [values, claims, intents] = ["value", "claims", "intents"]
            .map(|kind| format!("{}:{}:", layout.shards.names.tagged(kind, tag), layout.name));
        script.arg(writes.len());
        for &write in *writes {
            let (Action::Plain(id, offer), key) = (&write.action, write.key.as_str()) else {
                continue;
            };
            fences.arg([&claims, key].concat()).arg([&intents, key].concat());
            script.arg(key).arg(encode_id(*id)).arg(&offer.meta).arg(offer.keep_ms);
            if !std::ptr::eq(last[&write.key], write) {
                continue;
            }
            if offer.keep_ms < 0 {
                lasting.arg([&values, key].concat()).arg(&offer.value[..]);
            } else {
                request
                    .cmd("SET")
                    .arg([&values, key].concat())
                    .arg(&offer.value[..])
                    .arg("PX")
                    .arg(offer.keep_ms);
            }
        }
    }
    for command in
        [lasting, fences, script].into_iter().filter(|command| command.args_iter().len() > 1)
    {
        request.add_command(command);
    }
    let mut replies = session.connection.ask_each(request.cmd("EXEC"), Duration::ZERO).await?;
    let Some(Value::Array(results)) = replies.pop() else { return Ok(None) };
    let last = results.into_iter().try_fold(Value::Nil, |_, result| result.extract_error())?;
    let reply = from_redis_value(last)?;
    layout.shards.note_heads(shards, &reply);
    Ok(Some(reply))
}
