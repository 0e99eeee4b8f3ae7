//! Writes. Those that wait for one shard at the same time share a script, which costs Redis far less.

use std::collections::VecDeque;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::invalidation::Order;
use super::link::Author;
use super::{Offer, Owed, Receipt, Table, scripts};
use crate::model::{ClaimId, Condition, EntryId, Key, Selection, Strength, Test, Unavailable};

/// One script holds up Redis for a millisecond or two.
const MAX_WRITES_PER_SCRIPT: usize = 64;
const MAX_BYTES_PER_SCRIPT: usize = 1 << 20;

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

#[derive(Default)]
pub struct WriteQueue {
    waiting: Mutex<VecDeque<Waiting>>,
    /// Held by the writer that sends the next script.
    turn: tokio::sync::Mutex<()>,
}

/// One write's arguments, as `write.lua` reads them.
struct Waiting {
    key: Key,
    intent: String,
    test: String,
    debt: (Vec<u8>, String, String, usize),
    offer: (String, i64, Bytes),
    done: oneshot::Sender<Outcome>,
}

impl WriteQueue {
    fn next_batch(&self) -> Vec<Waiting> {
        let (mut waiting, mut size) = (self.waiting.lock(), 0);
        let fitting = waiting.iter().take(MAX_WRITES_PER_SCRIPT).take_while(|write| {
            let has_room = size < MAX_BYTES_PER_SCRIPT;
            size += write.debt.0.len() + write.offer.2.len();
            has_room
        });
        let count = fitting.count();
        waiting.drain(..count).collect()
    }
}

impl Table {
    /// Replaces or removes an entry. If that fails, the key is invalidated once Redis is back.
    pub async fn write(
        &self,
        key: &Key,
        offer: Option<Offer<'_>>,
        proviso: Option<&Proviso>,
    ) -> Outcome {
        let (shard, own_write) = (self.shard_of(key), self.expect_own_write(key, offer));
        let (done, is_done) = oneshot::channel();
        let mut waiting = Waiting {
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
        self.write_queues[shard].waiting.lock().push_back(waiting);
        let outcome = self.wait_or_send(shard, is_done).await;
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

    async fn wait_or_send(&self, shard: usize, mut is_done: oneshot::Receiver<Outcome>) -> Outcome {
        let queue = &self.write_queues[shard];
        loop {
            tokio::select! {
                biased;
                outcome = &mut is_done => {
                    return outcome.unwrap_or_else(|_| Err(Unavailable::new("the write was cut short")));
                }
                _turn = queue.turn.lock() => self.send(shard, queue.next_batch()).await,
            }
        }
    }

    async fn send(&self, shard: usize, batch: Vec<Waiting>) {
        if batch.is_empty() {
            return;
        }
        let running = self.redis.run(shard, &scripts::WRITE, Author::ThisNode, |call, session| {
            call.arg(&*self.name).arg(&*self.plan).arg(session.gives_up_at()).arg(batch.len());
            for Waiting { key, intent, test, debt, offer: (meta, keep, value), .. } in &batch {
                call.arg(key.as_str())
                    .arg(intent)
                    .arg(test)
                    .arg(debt)
                    .arg(meta)
                    .arg(keep)
                    .arg(&value[..]);
            }
        });
        let (outcomes, outdated): (Vec<(String, u64)>, Vec<String>) = match running.await {
            Ok((_, reply)) => reply,
            Err(why) => {
                return batch.into_iter().for_each(|write| _ = write.done.send(Err(why.clone())));
            }
        };
        for (write, (outcome, serial)) in batch.into_iter().zip(outcomes) {
            let receipt = Receipt::new(shard, serial, outdated.clone());
            _ = write.done.send(match outcome.as_str() {
                "done" => Ok((Written::Done(serial), receipt)),
                "superseded" => Ok((Written::Superseded, receipt)),
                "backlog" => Ok((Written::BacklogFull, Receipt::default())),
                "unmet" => Ok((Written::ConditionUnmet, Receipt::default())),
                "full" => Ok((Written::RedisFull, receipt)),
                _ => Err(Unavailable::new("the write reached it after `redis.timeout`")),
            });
        }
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
