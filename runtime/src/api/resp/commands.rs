//! Every command, and what is checked before any of them begins.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use super::arguments::{Arguments, Call, unknown_option};
use super::handlers::{expiry, invalidate, leases, read, scan, server, write};
use super::handshake;
use super::handshake::{Multi, Session};
use super::outcome::{Outcome, done};
use super::refusal::Refusal;
use super::reply::{Output, Reply};
use crate::api::port::Outgoing;
use crate::engine::{Engine, Present};
use crate::model::Rights;
use crate::model::text::excerpt;

const MANY: usize = usize::MAX;
const SECOND: Duration = Duration::from_secs(1);
const MILLISECOND: Duration = Duration::from_millis(1);

pub struct Command {
    name: &'static str,
    /// How many arguments follow the name.
    arity: RangeInclusive<usize>,
    pub turn: Turn,
    keys: Keys,
    handler: Handler,
}

/// When a command in a pipeline begins.
#[derive(Clone, Copy, PartialEq)]
pub enum Turn {
    /// After all that is before it, and before all that is after it.
    Alone,
    /// Likewise, except that it may overlap changes whose footprints it does not meet.
    InOrder,
    /// Beside the reads around it.
    Beside,
    /// It ends or renews a lease, which a command before it may be waiting for.
    AtOnce,
}

/// Which arguments are keys, as `COMMAND` tells it: the first, the last, and the step.
type Keys = [i64; 3];
const NO_KEY: Keys = [0, 0, 0];
const ONE_KEY: Keys = [1, 1, 1];
const ALL_KEYS: Keys = [1, -1, 1];
const KEYS_AFTER_ONE: Keys = [2, -1, 1];
const PAIRS: Keys = [1, -1, 2];

enum Handler {
    /// It needs no token.
    Session(fn(&mut Session, Arguments) -> Outcome),
    Engine(Rights, fn(Call) -> Outcome),
}

const fn reading(
    name: &'static str,
    arity: RangeInclusive<usize>,
    keys: Keys,
    run: fn(Call) -> Outcome,
) -> Command {
    Command { name, arity, turn: Turn::Beside, keys, handler: Handler::Engine(Rights::Read, run) }
}

const fn writing(
    name: &'static str,
    arity: RangeInclusive<usize>,
    keys: Keys,
    run: fn(Call) -> Outcome,
) -> Command {
    Command { name, arity, turn: Turn::InOrder, keys, handler: Handler::Engine(Rights::Write, run) }
}

const fn session(
    name: &'static str,
    arity: RangeInclusive<usize>,
    run: fn(&mut Session, Arguments) -> Outcome,
) -> Command {
    Command { name, arity, turn: Turn::Alone, keys: NO_KEY, handler: Handler::Session(run) }
}

static COMMANDS: [Command; 33] = [
    reading("GET", 1..=1, ONE_KEY, read::get),
    writing("SET", 2..=MANY, ONE_KEY, write::set),
    reading("MGET", 1..=MANY, ALL_KEYS, read::get_many),
    writing("MSET", 2..=MANY, PAIRS, write::set_many),
    writing("SETEX", 3..=3, ONE_KEY, |call| write::set_expiring(call, SECOND)),
    writing("PSETEX", 3..=3, ONE_KEY, |call| write::set_expiring(call, MILLISECOND)),
    writing("SETNX", 2..=2, ONE_KEY, write::set_if_absent),
    writing("DEL", 1..=MANY, ALL_KEYS, invalidate::delete),
    writing("UNLINK", 1..=MANY, ALL_KEYS, invalidate::delete),
    reading("EXISTS", 1..=MANY, ALL_KEYS, expiry::exists),
    reading("TTL", 1..=1, ONE_KEY, |call| expiry::time_left(call, SECOND)),
    reading("PTTL", 1..=1, ONE_KEY, |call| expiry::time_left(call, MILLISECOND)),
    writing("EXPIRE", 2..=2, ONE_KEY, |call| expiry::expire(call, SECOND)),
    writing("PEXPIRE", 2..=2, ONE_KEY, |call| expiry::expire(call, MILLISECOND)),
    reading("SCAN", 1..=MANY, NO_KEY, scan::scan),
    Command { turn: Turn::Beside, ..writing("LARDER.LEASE", 1..=2, ONE_KEY, leases::take) },
    Command { turn: Turn::AtOnce, ..writing("LARDER.FILL", 2..=MANY, ONE_KEY, leases::fill) },
    Command { turn: Turn::AtOnce, ..writing("LARDER.RENEW", 2..=2, ONE_KEY, leases::renew) },
    Command { turn: Turn::AtOnce, ..writing("LARDER.FAIL", 2..=2, ONE_KEY, leases::fail) },
    writing("LARDER.REMOVE", 1..=MANY, ALL_KEYS, write::remove),
    reading("LARDER.GET", 2..=2, ONE_KEY, read::get_under_profile),
    reading("LARDER.MGET", 2..=MANY, KEYS_AFTER_ONE, read::get_many_under_profile),
    reading("LARDER.LIST", 1..=1, ONE_KEY, read::list),
    writing("LARDER.INVALIDATE", 2..=MANY, NO_KEY, invalidate::invalidate),
    session("HELLO", 0..=6, handshake::hello),
    session("AUTH", 1..=2, handshake::auth),
    session("CLIENT", 1..=MANY, handshake::client),
    session("QUIT", 0..=MANY, handshake::quit),
    reading("PING", 0..=1, NO_KEY, server::ping),
    reading("ECHO", 1..=1, NO_KEY, server::ping),
    reading("SELECT", 1..=1, NO_KEY, server::select),
    reading("INFO", 0..=MANY, NO_KEY, server::info),
    reading("COMMAND", 0..=MANY, NO_KEY, describe),
];

/// Known only so that nothing between them is run.
static REFUSED: [Command; 3] = [
    session("MULTI", 0..=0, |session, _| handshake::refuse_transaction(session, Multi::Announced)),
    session("EXEC", 0..=0, handshake::end_transaction),
    session("DISCARD", 0..=0, handshake::end_transaction),
];

#[inline]
pub fn find(name: &[u8]) -> Result<&'static Command, Refusal> {
    let is_named = |command: &&Command| command.name.as_bytes().eq_ignore_ascii_case(name);
    COMMANDS
        .iter()
        .find(is_named)
        .or_else(|| REFUSED.iter().find(is_named))
        .ok_or_else(|| unknown(name))
}

#[cold]
fn unknown(name: &[u8]) -> Refusal {
    let names = Vec::from_iter(COMMANDS.iter().map(|command| command.name)).join(", ");
    Refusal::new(format!(
        "unknown command '{}'; Larder supports {names}",
        excerpt(&String::from_utf8_lossy(name))
    ))
}

impl Command {
    #[inline]
    pub fn begin(
        &self,
        engine: &Arc<Engine>,
        present: &Present,
        session: &mut Session,
        arguments: Arguments,
        output: &mut Outgoing,
    ) -> Outcome {
        session.follow(&present.catalog.security);
        if !self.arity.contains(&arguments.left()) {
            return Err(Refusal::new(format!(
                "wrong number of arguments for '{}' command",
                self.name.to_lowercase()
            )));
        }
        match self.handler {
            Handler::Session(run) => run(session, arguments),
            Handler::Engine(..) if session.multi != Multi::None => {
                handshake::refuse_transaction(session, Multi::UnderWay)
            }
            Handler::Engine(rights, run) => run(Call {
                engine,
                catalog: &present.catalog,
                now: present.now,
                grant: session.admitted()?,
                rights,
                arguments,
                output: Output { to: output, version: session.version },
            }),
        }
    }

    fn describe(&self) -> Reply {
        let least = *self.arity.start() as i64 + 1;
        let arity = if self.arity.start() == self.arity.end() { least } else { -least };
        let flag = if matches!(self.handler, Handler::Engine(Rights::Write, _)) {
            "write"
        } else {
            "readonly"
        };
        let head = [
            self.name.to_lowercase().into(),
            Reply::Integer(arity),
            Reply::Array(vec![Reply::Status(flag)]),
        ];
        // Redis 7 adds ACL categories, tips, key specifications and subcommands.
        let tail = [(); 4].map(|()| Reply::Array(Vec::new()));
        Reply::Array(head.into_iter().chain(self.keys.map(Reply::Integer)).chain(tail).collect())
    }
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
