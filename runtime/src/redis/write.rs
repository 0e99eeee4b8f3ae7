//! Writes. Those that wait for one link at the same time share a script, which costs Redis far less.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use redis::ScriptInvocation;
use tokio::sync::oneshot;

use super::call::{Author, KEYS_PER_SCRIPT};
use super::invalidation::Order;
use super::{Offer, Owed, Receipt, Table, scripts};
use crate::model::{ClaimId, Condition, EntryId, Key, Selection, Strength, Test, Unavailable};

const MAX_BYTES_PER_SCRIPT: usize = 1 << 20;
/// Enough to keep Redis busy.
const MAX_SCRIPTS_IN_FLIGHT: usize = 3;
/// While a script runs, fewer writes than this wait for it, and gather.
const WORTH_ANOTHER_SCRIPT: usize = 12;

/// What a write leaves the origin owed.
pub struct Debt {
    pub owed: Owed,
    pub id: EntryId,
    /// Tells which columns it sets, for an origin that keeps the others. Otherwise empty.
    pub columns: String,
    pub max_unflushed: usize,
}

/// How a write stands to the origin and to other changes.
pub enum Proviso {
    /// It only removes if another change has overtaken this intent.
    Intended(ClaimId),
    Owed(Debt),
    If(Test),
}

pub enum Written {
    /// With its version.
    Done(u64),
    /// These two only removed the entry.
    Superseded,
    RedisFull,
    /// These two changed nothing.
    BacklogFull,
    ConditionUnmet,
}

type Outcome = Result<(Written, Receipt), Unavailable>;
/// For each shard: its newest serial, each write's outcome and serial, and the tables that they outdate.
type Replies = Vec<(u64, (Vec<(String, u64)>, Vec<String>))>;

#[derive(Default)]
pub struct WriteQueue {
    waiting: VecDeque<Waiting>,
    /// The tasks that are emptying it.
    senders: usize,
}

/// One write's arguments, as `write.lua` reads them.
struct Waiting {
    shard: usize,
    key: Key,
    intent: String,
    test: String,
    debt: (Vec<u8>, String, String, usize),
    offer: (String, i64, Bytes),
    done: oneshot::Sender<Outcome>,
}

impl WriteQueue {
    /// Returns whether the caller is to start another sender.
    fn push(&mut self, write: Waiting) -> bool {
        self.waiting.push_back(write);
        let needs_sender =
            self.senders < MAX_SCRIPTS_IN_FLIGHT && self.is_worth_sending(self.senders);
        self.senders += usize::from(needs_sender);
        needs_sender
    }

    /// None ends the sender that asks.
    fn next_batch(&mut self) -> Option<Vec<Waiting>> {
        if !self.is_worth_sending(self.senders - 1) {
            self.senders -= 1;
            return None;
        }
        let mut size = 0;
        let fitting = self.waiting.iter().take(KEYS_PER_SCRIPT).take_while(|write| {
            let has_room = size < MAX_BYTES_PER_SCRIPT;
            size += write.debt.0.len() + write.offer.2.len();
            has_room
        });
        let count = fitting.count();
        Some(self.waiting.drain(..count).collect())
    }

    fn is_worth_sending(&self, other_senders: usize) -> bool {
        self.waiting.len() >= if other_senders == 0 { 1 } else { WORTH_ANOTHER_SCRIPT }
    }
}

impl Waiting {
    fn push(&self, call: &mut ScriptInvocation) {
        let (meta, keep, value) = &self.offer;
        call.arg(self.key.as_str()).arg(&self.intent).arg(&self.test).arg(&self.debt);
        call.arg(meta).arg(keep).arg(&value[..]);
    }
}

impl Table {
    /// Replaces or removes an entry. If that fails, the key is invalidated once Redis is back.
    pub async fn write(
        self: &Arc<Self>,
        key: &Key,
        offer: Option<Offer<'_>>,
        proviso: Option<&Proviso>,
    ) -> Outcome {
        let (shard, own_write) = (self.shard_of(key), self.expect_own_write(key, offer));
        let (done, is_done) = oneshot::channel();
        let mut waiting = Waiting {
            shard,
            key: key.clone(),
            intent: String::new(),
            test: String::new(),
            debt: Default::default(),
            offer: self.encode_offer(key, offer),
            done,
        };
        match proviso {
            Some(Proviso::Intended(intent)) => waiting.intent = intent.to_string(),
            Some(Proviso::Owed(Debt { owed, id, columns, max_unflushed })) => {
                waiting.debt =
                    (owed.encode(), format!("{:x}", id.0), columns.clone(), *max_unflushed);
            }
            Some(Proviso::If(test)) => waiting.test = encode_test(test),
            None => {}
        }
        let link = self.redis.link_index(shard);
        if self.write_queues[link].lock().push(waiting) {
            tokio::spawn(self.clone().send_all(link));
        }
        let outcome =
            is_done.await.unwrap_or_else(|_| Err(Unavailable::new("the write was cut short")));
        match &outcome {
            Ok((Written::Done(_), _)) => own_write.confirm(),
            Ok(_) => {}
            Err(why) => {
                let order = Order::on(self, Selection::Entry(key.clone()), Strength::Hard);
                self.redis.replay_later(shard, order, why);
            }
        }
        outcome
    }

    async fn send_all(self: Arc<Self>, link: usize) {
        while let Some(mut batch) = { self.write_queues[link].lock().next_batch() } {
            batch.sort_by_key(|write| write.shard);
            let replies = self.send(&batch).await;
            // Later, so that Redis gets the next script before all these callers take their turns.
            tokio::spawn(async { answer(batch, replies) });
        }
    }

    async fn send(&self, batch: &[Waiting]) -> Result<Replies, Unavailable> {
        let by_shard = Vec::from_iter(batch.chunk_by(|one, next| one.shard == next.shard));
        let shards = Vec::from_iter(by_shard.iter().map(|writes| writes[0].shard));
        let running =
            self.redis.run_in(&shards, &scripts::WRITE, Author::ThisNode, |call, session| {
                call.arg(&*self.name).arg(&*self.plan).arg(session.gives_up_at());
                for writes in by_shard {
                    call.arg(writes.len());
                    writes.iter().for_each(|write| write.push(call));
                }
            });
        running.await
    }
}

fn answer(batch: Vec<Waiting>, replies: Result<Replies, Unavailable>) {
    let mut writes = batch.into_iter();
    let replies = match replies {
        Ok(replies) => replies,
        Err(why) => return writes.for_each(|write| _ = write.done.send(Err(why.clone()))),
    };
    for (_, (outcomes, outdated)) in replies {
        for ((outcome, serial), write) in outcomes.into_iter().zip(&mut writes) {
            let receipt = Receipt::new(write.shard, serial, outdated.clone());
            _ = write.done.send(read_outcome(&outcome, serial, receipt));
        }
    }
}

fn read_outcome(outcome: &str, serial: u64, receipt: Receipt) -> Outcome {
    match outcome {
        "done" => Ok((Written::Done(serial), receipt)),
        "superseded" => Ok((Written::Superseded, receipt)),
        "backlog" => Ok((Written::BacklogFull, Receipt::default())),
        "unmet" => Ok((Written::ConditionUnmet, Receipt::default())),
        "full" => Ok((Written::RedisFull, receipt)),
        _ => Err(Unavailable::new("the write reached it after `redis.timeout`")),
    }
}

fn encode_test(Test { condition, now, too_old }: &Test) -> String {
    let wanted = match condition {
        Condition::Absent => "none".to_owned(),
        Condition::Present => "any".to_owned(),
        Condition::Is(id) => format!("{:x}", id.0),
    };
    format!("{wanted} {} {}", now.0, too_old.0)
}
