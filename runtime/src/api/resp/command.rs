//! One kind of command, and what is checked before it begins.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::arguments::{Arguments, Call};
use super::operation::{Keys, Operation, Planner};
use super::outcome::Outcome;
use super::refusal::Refusal;
use super::reply::{Output, Reply};
use super::session::{Session, no_auth, other_database};
use super::transaction::{Queued, Transaction};
use crate::api::port::Outgoing;
use crate::engine::{Engine, Present};
use crate::model::Rights;

pub struct Command {
    pub name: &'static str,
    /// How many arguments follow the name.
    arity: RangeInclusive<usize>,
    pub turn: Turn,
    keys: Keys,
    rights: Rights,
    handler: Handler,
    /// Only a command that has one can be queued.
    planner: Option<Planner>,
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

#[derive(Clone, Copy)]
pub enum Handler {
    /// It needs no token.
    Session(fn(&mut Session, Arguments) -> Outcome),
    Transaction(fn(&mut Transaction, Call) -> Outcome),
    Engine(fn(Call) -> Outcome),
    /// It runs alone as it would in a transaction.
    Planned(Planner),
}

impl Command {
    pub const fn reading(
        name: &'static str,
        arity: RangeInclusive<usize>,
        keys: Keys,
        handler: Handler,
    ) -> Self {
        let (turn, planner) = match handler {
            Handler::Session(_) | Handler::Transaction(_) => (Turn::Alone, None),
            Handler::Engine(_) => (Turn::Beside, None),
            Handler::Planned(planner) => (Turn::Beside, Some(planner)),
        };
        Self { name, arity, turn, keys, rights: Rights::Read, handler, planner }
    }

    pub const fn writing(
        name: &'static str,
        arity: RangeInclusive<usize>,
        keys: Keys,
        handler: Handler,
    ) -> Self {
        Self {
            turn: Turn::InOrder,
            rights: Rights::Write,
            ..Self::reading(name, arity, keys, handler)
        }
    }

    pub const fn taking(self, turn: Turn) -> Self {
        Self { turn, ..self }
    }

    pub const fn queued_as(self, planner: Planner) -> Self {
        Self { planner: Some(planner), ..self }
    }

    #[inline]
    pub fn begin(
        &self,
        engine: &Arc<Engine>,
        present: &Present,
        session: &mut Session,
        arguments: Arguments,
        output: &mut Outgoing,
    ) -> Outcome {
        let (&Self { rights, keys, .. }, catalog) = (self, &*present.catalog);
        session.follow(&catalog.security);
        if !self.arity.contains(&arguments.left()) {
            session.transaction.spoil();
            return Err(Refusal::new(format!(
                "wrong number of arguments for '{}' command",
                self.name.to_lowercase()
            )));
        }
        let is_queued = session.transaction.is_open()
            && (self.planner.is_some()
                || !matches!(self.handler, Handler::Transaction(_)) && self.name != "QUIT");
        if let (Handler::Session(run), false) = (self.handler, is_queued) {
            return run(session, arguments);
        }
        let Session { grant, version, transaction, wants_other_database, .. } = session;
        if *wants_other_database && (catalog.default_name.is_some() || !catalog.spelled.is_empty())
        {
            return Err(other_database());
        }
        let grant = grant.as_ref().ok_or_else(no_auth).inspect_err(|_| transaction.spoil())?;
        let output = Output { to: output, version: *version };
        let mut call = Call { engine, catalog, now: present.now, grant, rights, arguments, output };
        match self.handler {
            Handler::Engine(run) if !is_queued => run(call),
            Handler::Transaction(run) if !is_queued => run(transaction, call),
            Handler::Planned(planner) if !is_queued => {
                let keys = keys.resolve(&mut call)?;
                Operation { keys, action: planner(call.arguments, call.now)? }.run_alone(engine)
            }
            _ => self.enqueue(transaction, call).inspect_err(|_| transaction.spoil()),
        }
    }

    fn enqueue(&self, transaction: &mut Transaction, call: Call) -> Outcome {
        let unfit = || {
            Refusal::new(format!(
                "{} cannot be in a transaction; send it before MULTI or after EXEC",
                self.name
            ))
        };
        transaction.enqueue(
            call,
            Queued {
                rights: self.rights,
                keys: self.keys,
                planner: self.planner.ok_or_else(unfit)?,
            },
        )
    }

    pub fn describe(&self) -> Reply {
        let least = *self.arity.start() as i64 + 1;
        let arity = if self.arity.start() == self.arity.end() { least } else { -least };
        let flag = if self.rights == Rights::Write { "write" } else { "readonly" };
        let head = [
            self.name.to_lowercase().into(),
            Reply::Integer(arity),
            Reply::Array(vec![Reply::Status(flag)]),
        ];
        // Redis 7 adds ACL categories, tips, key specifications and subcommands.
        let tail = [(); 4].map(|()| Reply::Array(Vec::new()));
        Reply::Array(
            head.into_iter().chain(self.keys.positions().map(Reply::Integer)).chain(tail).collect(),
        )
    }
}
