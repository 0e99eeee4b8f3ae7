//! Every command.

use super::arguments::{Call, unknown_option};
use super::command::Handler::{Engine, Planned, Session};
use super::command::{Command, Handler, Turn};
use super::handlers::set::Request;
use super::handlers::{
    counters, expiry, handshake, invalidate, leases, read, scan, server, set, write,
};
use super::operation::Keys::{self, All, AllButFirst, First, Pairs};
use super::operation::{Action, Effect};
use super::outcome::{Outcome, done};
use super::refusal::Refusal;
use super::reply::{OK, Reply};
use super::time::{EX, EXAT, PX, PXAT};
use super::transaction::Transaction;
use crate::engine::Sight;
use crate::model::text::excerpt;

const MANY: usize = usize::MAX;

/// The commonest come first.
#[rustfmt::skip]
static COMMANDS: &[Command] = &[
    Command::reading("GET", 1..=1, First, Engine(read::get)).queued_as(|_, _| read::plan_get()),
    Command::writing("SET", 2..=MANY, First, Engine(|call| set::run(call, Request::set)))
        .queued_as(|mut rest, now| Request::set(&mut rest, now)?.plan()),
    Command::reading("MGET", 1..=MANY, All, Engine(read::get_many)).queued_as(|_, _| read::plan_get_many()),
    Command::writing("MSET", 2..=MANY, Pairs, Engine(write::set_many)).queued_as(|rest, _| write::plan_set_many(rest)),
    Command::writing("SETEX", 3..=3, First, Engine(|call| set::run(call, |rest, now| Request::expiring(rest, now, EX, "setex"))))
        .queued_as(|mut rest, now| Request::expiring(&mut rest, now, EX, "setex")?.plan()),
    Command::writing("PSETEX", 3..=3, First, Engine(|call| set::run(call, |rest, now| Request::expiring(rest, now, PX, "psetex"))))
        .queued_as(|mut rest, now| Request::expiring(&mut rest, now, PX, "psetex")?.plan()),
    Command::writing("SETNX", 2..=2, First, Engine(|call| set::run(call, |rest, _| Request::if_absent(rest))))
        .queued_as(|mut rest, _| Request::if_absent(&mut rest)?.plan()),
    Command::writing("DEL", 1..=MANY, All, Engine(invalidate::delete)).queued_as(|_, _| invalidate::plan_delete()),
    Command::writing("UNLINK", 1..=MANY, All, Engine(invalidate::delete)).queued_as(|_, _| invalidate::plan_delete()),
    Command::writing("MSETNX", 2..=MANY, Pairs, Planned(|rest, _| write::set_many_if_absent(rest))),
    Command::writing("GETSET", 2..=2, First, Planned(|mut rest, _| Request::exchange(&mut rest)?.plan())),
    Command::writing("GETDEL", 1..=1, First, Planned(|_, _| set::get_and_delete())),
    Command::writing("GETEX", 1..=MANY, First, Planned(set::get_and_expire)),
    Command::reading("STRLEN", 1..=1, First, Planned(|_, _| read::length())),
    Command::reading("TYPE", 1..=1, First, Planned(|_, _| read::kind())),

    Command::writing("INCR", 1..=1, First, Planned(|_, _| counters::add(1))),
    Command::writing("DECR", 1..=1, First, Planned(|_, _| counters::subtract(1))),
    Command::writing("INCRBY", 2..=2, First, Planned(|mut rest, _| counters::add(rest.number()?))),
    Command::writing("DECRBY", 2..=2, First, Planned(|mut rest, _| counters::subtract(rest.number()?))),
    Command::writing("INCRBYFLOAT", 2..=2, First, Planned(|rest, _| counters::add_float(rest))),

    Command::reading("EXISTS", 1..=MANY, All, Engine(expiry::exists)).queued_as(|_, _| expiry::plan_exists()),
    Command::reading("TOUCH", 1..=MANY, All, Engine(expiry::touch)).queued_as(|_, _| expiry::plan_exists()),
    Command::reading("TTL", 1..=1, First, Engine(|call| expiry::tell_end(call, EX))).queued_as(|_, _| expiry::plan_tell_end(EX)),
    Command::reading("PTTL", 1..=1, First, Engine(|call| expiry::tell_end(call, PX))).queued_as(|_, _| expiry::plan_tell_end(PX)),
    Command::reading("EXPIRETIME", 1..=1, First, Planned(|_, _| expiry::plan_tell_end(EXAT))),
    Command::reading("PEXPIRETIME", 1..=1, First, Planned(|_, _| expiry::plan_tell_end(PXAT))),
    Command::writing("EXPIRE", 2..=MANY, First, Planned(|rest, now| expiry::expire(rest, now, EX, "expire"))),
    Command::writing("PEXPIRE", 2..=MANY, First, Planned(|rest, now| expiry::expire(rest, now, PX, "pexpire"))),
    Command::writing("EXPIREAT", 2..=MANY, First, Planned(|rest, now| expiry::expire(rest, now, EXAT, "expireat"))),
    Command::writing("PEXPIREAT", 2..=MANY, First, Planned(|rest, now| expiry::expire(rest, now, PXAT, "pexpireat"))),
    Command::writing("PERSIST", 1..=1, First, Planned(|_, _| expiry::persist())),

    Command::reading("MULTI", 0..=0, Keys::None, Handler::Transaction(Transaction::multi)),
    Command::reading("EXEC", 0..=0, Keys::None, Handler::Transaction(Transaction::exec)),
    Command::reading("DISCARD", 0..=0, Keys::None, Handler::Transaction(Transaction::discard)),
    Command::reading("WATCH", 1..=MANY, All, Handler::Transaction(Transaction::watch)),
    Command::reading("UNWATCH", 0..=0, Keys::None, Handler::Transaction(Transaction::unwatch))
        .queued_as(|_, _| Ok(Action::on_all(Sight::Nothing, Effect::None, |_| Ok(OK)))),

    Command::reading("SCAN", 1..=MANY, Keys::None, Engine(scan::scan)),
    Command::reading("KEYS", 1..=1, Keys::None, Engine(scan::keys)),
    Command::reading("DBSIZE", 0..=0, Keys::None, Engine(scan::size)),
    Command::writing("FLUSHDB", 0..=MANY, Keys::None, Engine(invalidate::flush)),
    Command::writing("FLUSHALL", 0..=MANY, Keys::None, Engine(invalidate::flush)),

    Command::writing("LARDER.LEASE", 1..=2, First, Engine(leases::take)).taking(Turn::Beside),
    Command::writing("LARDER.FILL", 2..=MANY, First, Engine(leases::fill)).taking(Turn::AtOnce),
    Command::writing("LARDER.RENEW", 2..=2, First, Engine(leases::renew)).taking(Turn::AtOnce),
    Command::writing("LARDER.FAIL", 2..=2, First, Engine(leases::fail)).taking(Turn::AtOnce),
    Command::writing("LARDER.REMOVE", 1..=MANY, All, Engine(write::remove)),
    Command::reading("LARDER.GET", 2..=2, First, Engine(read::get_under_profile)),
    Command::reading("LARDER.MGET", 2..=MANY, AllButFirst, Engine(read::get_many_under_profile)),
    Command::reading("LARDER.LIST", 1..=1, First, Engine(read::list)),
    Command::writing("LARDER.INVALIDATE", 2..=MANY, Keys::None, Engine(invalidate::invalidate)),

    Command::reading("HELLO", 0..=6, Keys::None, Session(handshake::hello)),
    Command::reading("AUTH", 1..=2, Keys::None, Session(handshake::auth)),
    Command::reading("CLIENT", 1..=MANY, Keys::None, Session(handshake::client)),
    Command::reading("SELECT", 1..=1, Keys::None, Session(handshake::select)),
    Command::reading("QUIT", 0..=MANY, Keys::None, Session(handshake::quit)),
    Command::reading("PING", 0..=1, Keys::None, Engine(server::ping)).queued_as(|rest, _| server::plan_ping(rest)),
    Command::reading("ECHO", 1..=1, Keys::None, Engine(server::ping)).queued_as(|rest, _| server::plan_ping(rest)),
    Command::reading("INFO", 0..=MANY, Keys::None, Engine(server::info)),
    Command::reading("COMMAND", 0..=MANY, Keys::None, Engine(describe)),
];

#[inline]
pub fn find(name: &[u8]) -> Result<&'static Command, Refusal> {
    let is_named = |command: &&Command| command.name.as_bytes().eq_ignore_ascii_case(name);
    COMMANDS.iter().find(is_named).ok_or_else(|| unknown(name))
}

#[cold]
fn unknown(name: &[u8]) -> Refusal {
    let names = Vec::from_iter(COMMANDS.iter().map(|command| command.name)).join(", ");
    Refusal::new(format!(
        "unknown command '{}'; Larder supports {names}",
        excerpt(&String::from_utf8_lossy(name))
    ))
}

fn describe(Call { mut arguments, .. }: Call) -> Outcome {
    done(match arguments.option().as_deref() {
        Some("INFO") if arguments.left() > 0 => {
            let named = std::iter::from_fn(|| arguments.bytes().ok()).take(COMMANDS.len());
            Reply::Array(named.map(|name| find(name).ok().map(Command::describe).into()).collect())
        }
        None | Some("INFO") => Reply::Array(COMMANDS.iter().map(Command::describe).collect()),
        Some("LIST") => Reply::Array(
            COMMANDS.iter().map(|command| command.name.to_lowercase().into()).collect(),
        ),
        Some("COUNT") => Reply::Integer(COMMANDS.len() as i64),
        Some("DOCS") => Reply::Map(Vec::new()),
        Some(other) => return Err(unknown_option(other, "COUNT, DOCS, INFO, LIST")),
    })
}
