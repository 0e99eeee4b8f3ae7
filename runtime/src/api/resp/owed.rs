//! The replies that a connection owes, in order, and which commands may begin beside them.

use std::collections::VecDeque;
use std::future::pending;

use tokio_util::task::AbortOnDropHandle;

use super::command::Turn;
use super::footprint::Footprint;
use super::refusal::Refusal;
use super::reply::Reply;

/// The keys that one connection's unanswered commands may name.
const WINDOW: usize = 128;
/// This much of a command counts as another key.
const BYTES_PER_KEY: usize = 32 << 10;

/// The replies that wait for the first of them.
#[derive(Default)]
pub struct Owed {
    replies: VecDeque<(Coming, Share)>,
    weight: usize,
    /// How many of them are of commands that read, and of those that do anything else.
    reads: usize,
    others: usize,
}

pub enum Coming {
    Ready(Reply),
    /// A task of its own, so that a client that stops reading holds up no load that others wait for.
    Running(AbortOnDropHandle<Result<Reply, Refusal>>),
}

/// A command's place among the others.
pub struct Share {
    turn: Turn,
    weight: usize,
    pub footprint: Option<Footprint>,
}

impl Share {
    pub fn new(turn: Turn, keys: usize, size: usize) -> Self {
        let weight =
            if turn == Turn::AtOnce { 1 } else { (keys + size / BYTES_PER_KEY).clamp(1, WINDOW) };
        Self { turn, weight, footprint: None }
    }
}

impl Owed {
    pub fn is_empty(&self) -> bool {
        self.replies.is_empty()
    }

    /// Whether a command's handler may run now.
    pub fn admits(&self, Share { turn, weight, .. }: &Share) -> bool {
        let has_room = self.weight + weight <= WINDOW;
        match turn {
            Turn::Alone => self.is_empty(),
            // The handler makes a change at once only where there is no Redis, and then none has a footprint.
            Turn::InOrder => {
                has_room
                    && self.reads == 0
                    && self.replies.back().is_none_or(|(_, last)| last.footprint.is_some())
            }
            Turn::Beside => has_room && self.others == 0,
            Turn::AtOnce => self.weight < 4 * WINDOW,
        }
    }

    /// Whether the work that it has returned must wait for an earlier command's.
    pub fn holds_up(&self, share: &Share) -> bool {
        let meets = |earlier: &Share| match (&earlier.footprint, &share.footprint) {
            (Some(earlier), Some(own)) => earlier.meets(own),
            _ => true,
        };
        share.turn == Turn::InOrder && self.replies.iter().any(|(_, earlier)| meets(earlier))
    }

    pub fn push(&mut self, coming: Coming, share: Share) {
        self.weight += share.weight;
        *self.count_of(share.turn) += 1;
        self.replies.push_back((coming, share));
    }

    /// It never completes while nothing is owed, and may be cancelled with nothing lost.
    pub async fn next(&mut self) -> Reply {
        let reply = match self.replies.front_mut() {
            None => pending().await,
            Some((Coming::Ready(reply), _)) => std::mem::replace(reply, Reply::Nil),
            Some((Coming::Running(task), _)) => task
                .await
                .unwrap_or_else(|_| Err(Refusal::new("the command was cut short")))
                .unwrap_or_else(Reply::Error),
        };
        if let Some((_, share)) = self.replies.pop_front() {
            self.weight -= share.weight;
            *self.count_of(share.turn) -= 1;
        }
        reply
    }

    fn count_of(&mut self, turn: Turn) -> &mut usize {
        match turn {
            Turn::Beside | Turn::AtOnce => &mut self.reads,
            Turn::Alone | Turn::InOrder => &mut self.others,
        }
    }
}
