//! Changes to single entries. Those that wait for one link at the same time share a script, which costs Redis far less.

use std::collections::VecDeque;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use redis::{ScriptInvocation, Value};
use tokio::sync::oneshot;

use super::call::{Author, KEYS_PER_SCRIPT};
use super::invalidation::Order;
use super::log::text;
use super::table::EncodedOffer;
use super::{Offer, PendingWrite, Receipt, Table, scripts};
use crate::model::{
    ClaimId, Columns, Condition, EntryId, Key, Position, Selection, Strength, Test, Unavailable,
};

const MAX_BYTES_PER_SCRIPT: usize = 1 << 20;
/// Enough to keep Redis busy.
const MAX_SCRIPTS_IN_FLIGHT: usize = 3;
/// While a script runs, fewer writes than this wait for it, and gather.
const WORTH_ANOTHER_SCRIPT: usize = 20;

/// What a write leaves the origin owed.
#[derive(Clone)]
pub struct Debt {
    pub owed: PendingWrite,
    pub id: EntryId,
    pub columns: Columns,
    /// The highest version that the origin is known to have. Its own is higher, wherever Redis's clock is.
    pub newest_at_origin: u64,
    pub max_unflushed: usize,
}

/// How a write stands to the origin and to other changes.
pub enum Proviso {
    /// It only removes if another change has overtaken this intent.
    Intended(ClaimId),
    Owed(Debt),
    If(Test),
}

/// What Redis did with a write.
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

/// A write, and where the log has it.
type Outcome = Result<(Written, Receipt), Unavailable>;
/// Each shard's newest serial; each write's version, or why it has none; and the tables that they outdate.
type Reply = (Vec<u64>, (Vec<Value>, Vec<String>));

/// The changes that wait for one link.
#[derive(Default)]
pub struct WriteQueue {
    waiting: VecDeque<Waiting>,
    /// The tasks that are emptying it.
    senders: usize,
}

/// A change in the queue.
struct Waiting {
    shard: usize,
    key: Key,
    action: Action,
    done: oneshot::Sender<Outcome>,
}

/// What a queued change does.
enum Action {
    Write(EncodedOffer, Option<Proviso>),
    Invalidate,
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
            size += write.action.size();
            has_room
        });
        let count = fitting.count();
        Some(self.waiting.drain(..count).collect())
    }

    fn is_worth_sending(&self, other_senders: usize) -> bool {
        self.waiting.len() >= if other_senders == 0 { 1 } else { WORTH_ANOTHER_SCRIPT }
    }
}

impl Action {
    fn size(&self) -> usize {
        match self {
            Self::Write(offer, Some(Proviso::Owed(debt))) => {
                offer.value.len() + debt.owed.bytes.as_ref().map_or(0, Bytes::len)
            }
            Self::Write(offer, _) => offer.value.len(),
            Self::Invalidate => 0,
        }
    }

    fn newest_at_origin(&self) -> u64 {
        match self {
            Self::Write(_, Some(Proviso::Owed(debt))) => debt.newest_at_origin,
            Self::Write(..) | Self::Invalidate => 0,
        }
    }

    /// As `write.lua` reads it.
    fn push(&self, call: &mut ScriptInvocation) {
        let Self::Write(offer, proviso) = self else {
            call.arg("invalidate");
            return;
        };
        match proviso {
            None => call.arg("write"),
            Some(Proviso::If(test)) => call.arg("write_if").arg(encode_test(test)),
            Some(Proviso::Intended(intent)) => call.arg("write_intended").arg(intent.to_string()),
            Some(Proviso::Owed(Debt { owed, id, columns, max_unflushed, .. })) => {
                call.arg("write_owed").arg(owed.encode()).arg(format!("{:x}", id.0));
                call.arg(columns.to_string()).arg(max_unflushed)
            }
        };
        offer.push(call);
    }
}

impl Table {
    /// Replaces or removes an entry.
    pub async fn write(
        self: &Arc<Self>,
        key: &Key,
        offer: Option<Offer<'_>>,
        proviso: Option<Proviso>,
    ) -> Outcome {
        let own_write = self.expect_own_write(key, offer);
        let outcome = self.queue(key, Action::Write(self.encode_offer(key, offer), proviso)).await;
        if let Ok((Written::Done(_), _)) = outcome {
            own_write.confirm();
        }
        outcome
    }

    pub(super) async fn invalidate_entry(
        self: &Arc<Self>,
        key: &Key,
    ) -> Result<Receipt, Unavailable> {
        // Not confirmed, as there may be no key to remove. If another program's edit is taken for
        // this one, no harm is done: the caller drops its copy next.
        let _own_edit = self.expect_own_edit(key);
        Ok(self.queue(key, Action::Invalidate).await?.1)
    }

    /// If the change fails, the key is invalidated once Redis is back.
    async fn queue(self: &Arc<Self>, key: &Key, action: Action) -> Outcome {
        let (shard, (done, is_done)) = (self.shard_of(key), oneshot::channel());
        let link = self.redis.link_index(shard);
        if self.write_queues[link].lock().push(Waiting { shard, key: key.clone(), action, done }) {
            tokio::spawn(self.clone().send_all(link));
        }
        let outcome =
            is_done.await.unwrap_or_else(|_| Err(Unavailable::new("the change was cut short")));
        outcome.inspect_err(|why| {
            let order = Order::on(self, Selection::Entry(key.clone()), Strength::Hard);
            self.redis.replay_later(shard, order, why);
        })
    }

    async fn send_all(self: Arc<Self>, link: usize) {
        while let Some(mut batch) = { self.write_queues[link].lock().next_batch() } {
            batch.sort_by_key(|write| write.shard);
            // A panic must not leave the queue with nobody to send it.
            let reply = AssertUnwindSafe(self.send(&batch)).catch_unwind().await;
            let reply = reply.unwrap_or_else(|_| Err(Unavailable::new("the change was cut short")));
            // Later, so that Redis gets the next script before all these callers take their turns.
            tokio::spawn(async { answer(batch, reply) });
        }
    }

    async fn send(&self, batch: &[Waiting]) -> Result<Reply, Unavailable> {
        let by_shard = Vec::from_iter(batch.chunk_by(|one, next| one.shard == next.shard));
        let shards = Vec::from_iter(by_shard.iter().map(|writes| writes[0].shard));
        let running =
            self.redis.run_in(&shards, &scripts::WRITE, Author::ThisNode, |call, session| {
                call.arg(&*self.name).arg(&*self.plan).arg(session.gives_up_at());
                call.arg(
                    batch.iter().map(|write| write.action.newest_at_origin()).max().unwrap_or(0),
                );
                for writes in by_shard {
                    call.arg(writes.len());
                    writes.iter().for_each(|write| write.action.push(call.arg(write.key.as_str())));
                }
            });
        running.await
    }
}

fn answer(batch: Vec<Waiting>, reply: Result<Reply, Unavailable>) {
    let (_, (outcomes, outdated)) = match reply {
        Ok(reply) => reply,
        Err(why) => {
            return batch.into_iter().for_each(|write| _ = write.done.send(Err(why.clone())));
        }
    };
    for (write, outcome) in batch.into_iter().zip(outcomes) {
        _ = write.done.send(read_outcome(&outcome, write.shard, &outdated));
    }
}

fn read_outcome(outcome: &Value, shard: usize, outdated: &[String]) -> Outcome {
    let receipt = |serial| Receipt {
        position: Position::at(shard, serial),
        outdated: outdated.iter().cloned().collect(),
    };
    match outcome {
        &Value::Int(version) => Ok((Written::Done(version as u64), receipt(version as u64))),
        Value::Array(parts) if let [why, Value::Int(serial)] = &parts[..] => match text(why) {
            Some("superseded") => Ok((Written::Superseded, receipt(*serial as u64))),
            Some("full") => Ok((Written::RedisFull, receipt(*serial as u64))),
            Some("backlog") => Ok((Written::BacklogFull, Receipt::default())),
            Some("unmet") => Ok((Written::ConditionUnmet, Receipt::default())),
            _ => Err(Unavailable::new("the write reached it after `redis.timeout`")),
        },
        _ => Err(Unavailable::new("its answer to a write cannot be read")),
    }
}

pub(super) fn encode_test(Test { condition, now, too_old }: &Test) -> String {
    let wanted = match condition {
        Condition::Unchanged(id) => {
            format!("was{}", id.map(|id| format!("{:x}", id.0)).unwrap_or_default())
        }
        Condition::Absent => "none".to_owned(),
        Condition::Present => "any".to_owned(),
        Condition::Is(id) => format!("{:x}", id.0),
    };
    format!("{wanted} {} {}", now.0, too_old.0)
}
