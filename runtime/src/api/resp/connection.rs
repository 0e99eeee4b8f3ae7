//! One client's commands. Reads run side by side, and so do changes to different keys. Replies keep their order.

use std::io;
use std::sync::Arc;

use futures_util::FutureExt;
use tokio_util::task::AbortOnDropHandle;

use super::arguments::Arguments;
use super::command::{Command, Turn};
use super::frame::Parser;
use super::outcome::{Begun, Work};
use super::owed::{Coming, Owed, Share};
use super::refusal::Refusal;
use super::reply::{Output, Reply};
use super::session::Session;
use super::{commands, frame};
use crate::api::port::{Activity, Link, Phase, Wire};
use crate::engine::{Engine, Present};
use crate::model::Limits;

pub struct Connection<'a> {
    engine: &'a Arc<Engine>,
    activity: &'a Activity,
    wire: Wire,
    parser: Parser,
    session: Session,
    limits_before_auth: Limits,
    owed: Owed,
    /// Shared by a run of commands that have all arrived, and are answered with no wait between them.
    present: Option<Present>,
}

impl<'a> Connection<'a> {
    pub fn new(engine: &'a Arc<Engine>, link: Link, activity: &'a Activity) -> Self {
        Self {
            engine,
            activity,
            wire: Wire::new(link),
            parser: Parser::default(),
            session: Session::new(engine.present().catalog.security.clone()),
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
            if self.owed.is_empty() && unread == 0 {
                self.activity.enter(Phase::Idle);
            }
            tokio::select! {
                biased;
                reply = self.owed.next() => self.pay(reply),
                read = self.wire.read() => read?,
                () = self.activity.ending(), if unread == 0 => {}
            }
        }
        self.pay_until(Owed::is_empty).await?;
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
                    self.owe(
                        Coming::Ready(self.session.refuse_frame(bad).into()),
                        Share::new(Turn::Beside, 1, 0),
                    );
                    break;
                }
            }
            if !std::mem::replace(&mut has_begun_any, true) {
                self.activity.enter(Phase::Working);
            }
            self.wire.output.borrow_room();
            if let Some(name) = self.parser.arguments.first() {
                let command = commands::find(&self.wire.input[name.clone()]);
                let turn = command.as_ref().map_or(Turn::Beside, |command| command.turn);
                let mut share = Share::new(turn, self.parser.arguments.len() - 1, self.parser.end);
                if !self.owed.is_empty() && !self.owed.admits(&share) {
                    self.present = None;
                    self.pay_until(|owed| owed.admits(&share)).await?;
                }
                match self.begin(command) {
                    Begun::Written => {}
                    Begun::Done(reply) => self.owe(Coming::Ready(reply), share),
                    Begun::Working(work, footprint) => {
                        share.footprint = footprint;
                        self.start(work, share).await?;
                    }
                    Begun::Unfolding { count, frames } => {
                        self.send(Reply::Encoded(format!("*{count}\r\n").into()));
                        self.wire.input.consume(std::mem::take(&mut self.parser.end));
                        self.wire.input.put_back(frames);
                    }
                }
            }
            self.wire.input.consume(self.parser.end);
            self.parser.reset();
            if self.wire.output.is_full() {
                self.present = None;
                self.wire.flush().await?;
            }
        }
        self.present = None;
        // Once a command is named, its arguments may take as long as they keep coming.
        if (has_begun_any || !self.parser.arguments.is_empty()) && self.owed.is_empty() {
            self.activity.enter(Phase::Receiving);
        }
        Ok(())
    }

    fn begin(&mut self, command: Result<&Command, Refusal>) -> Begun {
        let arguments = Arguments::new(&self.wire.input, &self.parser);
        let present = self.present.take().unwrap_or_else(|| self.engine.present());
        let (start, output) = (self.wire.output.bytes.len(), &mut self.wire.output);
        // It may follow a read that has seen one write of a transaction.
        self.engine.reviser.settle();
        let begun = command.inspect_err(|_| self.session.transaction.spoil()).and_then(|command| {
            command.begin(self.engine, &present, &mut self.session, arguments, output)
        });
        self.wire.may_read_ahead = self.session.grant.is_some();
        self.present = matches!(begun, Ok(Begun::Written | Begun::Done(_))).then_some(present);
        match begun {
            Ok(Begun::Written) if !self.owed.is_empty() => {
                Begun::Done(Reply::Encoded(self.wire.output.bytes.split_off(start)))
            }
            begun => begun.unwrap_or_else(|refusal| Begun::Done(refusal.into())),
        }
    }

    async fn start(&mut self, mut work: Work, share: Share) -> io::Result<()> {
        if self.owed.holds_up(&share) {
            self.pay_until(|owed| !owed.holds_up(&share)).await?;
        }
        let coming = match (&mut work).now_or_never() {
            Some(outcome) => Coming::Ready(outcome.unwrap_or_else(Reply::Error)),
            None => Coming::Running(AbortOnDropHandle::new(tokio::spawn(work))),
        };
        self.owe(coming, share);
        Ok(())
    }

    fn send(&mut self, reply: Reply) {
        Output { to: &mut self.wire.output, version: self.session.version }.push(reply);
    }

    fn owe(&mut self, coming: Coming, share: Share) {
        match coming {
            Coming::Ready(reply) if self.owed.is_empty() => self.send(reply),
            coming => self.owed.push(coming, share),
        }
    }

    /// Takes the first reply, and those behind it that are ready.
    fn pay(&mut self, reply: Reply) {
        self.send(reply);
        while !self.wire.output.is_full()
            && let Some(reply) = self.owed.next().now_or_never()
        {
            self.send(reply);
        }
        if self.owed.is_empty() {
            self.activity.enter(Phase::Receiving);
        }
    }

    async fn pay_until(&mut self, is_enough: impl Fn(&Owed) -> bool) -> io::Result<()> {
        while !is_enough(&self.owed) {
            // The client may need an earlier reply, such as a lease, before a later one can come.
            self.wire.flush().await?;
            let reply = self.owed.next().await;
            self.pay(reply);
        }
        self.activity.enter(Phase::Working);
        Ok(())
    }
}
