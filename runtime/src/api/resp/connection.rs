//! One client's commands. Reads run side by side, anything else runs alone, and replies keep their order.

use std::collections::VecDeque;
use std::future::pending;
use std::io;
use std::sync::Arc;

use futures_util::FutureExt;
use tokio_util::task::AbortOnDropHandle;

use super::arguments::Arguments;
use super::commands::{Command, Turn};
use super::frame::Parser;
use super::handshake::{Multi, Session};
use super::outcome::Begun;
use super::refusal::Refusal;
use super::reply::Reply;
use super::wire::Wire;
use super::{commands, frame};
use crate::api::port::{Activity, Link, Phase};
use crate::engine::{Engine, Present};
use crate::model::Limits;

/// The keys that one connection's unanswered commands may name.
const WINDOW: usize = 128;

pub struct Connection<'a> {
    engine: &'a Arc<Engine>,
    activity: &'a Activity,
    wire: Wire,
    parser: Parser,
    session: Session<'a>,
    limits_before_auth: Limits,
    owed: Owed,
    /// Shared by a run of hits that have all arrived, and are answered with no wait between them.
    present: Option<Present>,
}

/// The replies that wait for the first of them, each with its share of the window.
#[derive(Default)]
struct Owed {
    replies: VecDeque<(Coming, usize)>,
    weight: usize,
}

enum Coming {
    Ready(Reply),
    /// A task of its own, so that a client that stops reading holds up no load that others wait for.
    Running(AbortOnDropHandle<Result<Reply, Refusal>>),
}

impl<'a> Connection<'a> {
    pub fn new(engine: &'a Arc<Engine>, link: Link, activity: &'a Activity) -> Self {
        Self {
            engine,
            activity,
            wire: Wire::new(link),
            parser: Parser::default(),
            session: Session::new(&engine.config().security),
            limits_before_auth: frame::limits_before_auth(),
            owed: Owed::default(),
            present: None,
        }
    }

    pub async fn run(mut self) -> io::Result<()> {
        loop {
            self.take_commands().await?;
            if self.session.is_leaving
                || self.wire.has_ended
                || self.activity.is_ending() && self.wire.input.is_empty()
            {
                break;
            }
            let unread = self.wire.input.len();
            self.wire.flush().await?;
            if self.wire.input.len() > unread {
                continue;
            }
            if self.owed.replies.is_empty() && unread == 0 {
                self.activity.enter(Phase::Idle);
                if self.session.multi == Multi::Announced {
                    self.session.multi = Multi::None;
                }
            }
            tokio::select! {
                biased;
                reply = self.owed.next() => self.pay(reply),
                read = self.wire.read() => read?,
                () = self.activity.ending(), if unread == 0 => {}
            }
        }
        self.pay_down_to(0).await?;
        self.wire.has_ended |= self.activity.is_ending();
        self.wire.close().await
    }

    /// Begins every command that has wholly arrived.
    async fn take_commands(&mut self) -> io::Result<()> {
        let mut has_begun_any = false;
        while !self.session.is_leaving {
            let limits = if self.session.grant.is_some() {
                self.engine.limits()
            } else {
                &self.limits_before_auth
            };
            match self.parser.advance(&self.wire.input, limits) {
                Ok(true) => {}
                Ok(false) => break,
                Err(bad) => {
                    self.session.is_leaving = true;
                    self.owe(Coming::Ready(self.session.refuse_frame(bad).into()), 1);
                    break;
                }
            }
            if !std::mem::replace(&mut has_begun_any, true) {
                self.activity.enter(Phase::Working);
            }
            self.wire.borrow_output();
            if let Some(name) = self.parser.arguments.first() {
                self.take(commands::find(&self.wire.input[name.clone()])).await?;
            }
            self.wire.consume(self.parser.end);
            self.parser.reset();
            if self.wire.is_output_full() {
                self.present = None;
                self.wire.flush().await?;
            }
        }
        self.present = None;
        if has_begun_any && self.owed.replies.is_empty() {
            self.activity.enter(Phase::Receiving);
        }
        Ok(())
    }

    async fn take(&mut self, command: Result<&'static Command, Refusal>) -> io::Result<()> {
        let keys = (self.parser.arguments.len() - 1).clamp(1, WINDOW);
        let (weight, limit) = match command.as_ref().map_or(Turn::Beside, |command| command.turn) {
            Turn::Alone => (WINDOW, WINDOW),
            Turn::Beside => (keys, WINDOW),
            Turn::AtOnce => (1, 4 * WINDOW),
        };
        if self.owed.weight > limit - weight {
            self.pay_down_to(limit - weight).await?;
        }
        let arguments = Arguments::new(&self.wire.input, &self.parser.arguments[1..]);
        let present = self.present.take().unwrap_or_else(|| self.engine.present());
        let begun = command
            .and_then(|command| command.begin(self.engine, &present, &mut self.session, arguments));
        (self.wire.output.version, self.wire.may_read_ahead) =
            (self.session.version, self.session.grant.is_some());
        let coming = match begun {
            Ok(Begun::Hit(cached)) if self.owed.replies.is_empty() => {
                self.wire.output.push_value(cached.bytes());
                self.present = Some(present);
                return Ok(());
            }
            Ok(Begun::Hit(cached)) => {
                Coming::Ready(cached.value().map_or(Reply::Nil, |value| Reply::Bulk(value.bytes)))
            }
            Ok(Begun::Done(reply)) => Coming::Ready(reply),
            Ok(Begun::Working(mut work)) => match (&mut work).now_or_never() {
                Some(outcome) => Coming::Ready(outcome.unwrap_or_else(Reply::Error)),
                None => Coming::Running(AbortOnDropHandle::new(tokio::spawn(work))),
            },
            Err(refusal) => Coming::Ready(refusal.into()),
        };
        self.owe(coming, weight);
        Ok(())
    }

    fn owe(&mut self, coming: Coming, weight: usize) {
        match coming {
            Coming::Ready(reply) if self.owed.replies.is_empty() => self.wire.output.push(reply),
            coming => {
                self.owed.weight += weight;
                self.owed.replies.push_back((coming, weight));
            }
        }
    }

    /// Takes the first reply, and those behind it that are ready.
    fn pay(&mut self, reply: Reply) {
        self.wire.output.push(reply);
        while !self.wire.is_output_full()
            && let Some(reply) = self.owed.next().now_or_never()
        {
            self.wire.output.push(reply);
        }
        if self.owed.replies.is_empty() {
            self.activity.enter(Phase::Receiving);
        }
    }

    async fn pay_down_to(&mut self, weight: usize) -> io::Result<()> {
        while self.owed.weight > weight {
            // The client may need an earlier reply, such as a lease, before a later one can come.
            self.wire.flush().await?;
            let reply = self.owed.next().await;
            self.pay(reply);
        }
        self.activity.enter(Phase::Working);
        Ok(())
    }
}

impl Owed {
    /// It never completes while nothing is owed, and may be cancelled with nothing lost.
    async fn next(&mut self) -> Reply {
        let reply = match self.replies.front_mut() {
            None => pending().await,
            Some((Coming::Ready(reply), _)) => std::mem::replace(reply, Reply::Nil),
            Some((Coming::Running(task), _)) => task
                .await
                .unwrap_or_else(|_| Err(Refusal::new("the command was cut short")))
                .unwrap_or_else(Reply::Error),
        };
        self.weight -= self.replies.pop_front().map_or(0, |(_, weight)| weight);
        reply
    }
}
