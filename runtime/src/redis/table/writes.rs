//! Changes to single entries. Those that wait for one link share a script.

use std::sync::Arc;

use bytes::Bytes;
use redis::{Cmd, RedisResult, Value};

use super::layout::{EncodedOffer, Layout, encode_id};
use super::plain_writes;
use crate::model::{
    ClaimId, Columns, Condition, EntryId, Key, Position, Test, Timestamp, Unavailable,
};
use crate::redis::batcher::{Carrier, FULL};
use crate::redis::net::{Session, text};
use crate::redis::shards::Author;
use crate::redis::{PendingWrite, Receipt, scripts};

pub const LATE: &str = "the write reached it after `redis.timeout`";
const MAX_BYTES_PER_SCRIPT: usize = 1 << 20;
const WEIGHT_IF_PLAIN: usize = FULL / 256;
const WEIGHT: usize = FULL / 96;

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
pub type Outcome = Result<(Written, Receipt), Unavailable>;
/// Each shard's newest serial; each write's version, or why it has none; and the tables that they outdate.
pub type Reply = (Vec<u64>, (Vec<Value>, Vec<String>));

/// Sends one table's changes over one link.
pub struct Writes(pub Arc<Layout>);

/// A change to one entry.
pub struct Write {
    pub shard: usize,
    pub key: Key,
    pub action: Action,
}

/// What a change does.
pub enum Action {
    /// Stores a value with a key of its own, with no proviso.
    Plain(EntryId, EncodedOffer),
    Write(EncodedOffer, Option<Proviso>),
    Invalidate,
}

impl Action {
    fn size(&self) -> usize {
        match self {
            Self::Write(offer, Some(Proviso::Owed(debt))) => {
                offer.value.len() + debt.owed.bytes.as_ref().map_or(0, Bytes::len)
            }
            Self::Plain(_, offer) | Self::Write(offer, _) => offer.value.len(),
            Self::Invalidate => 0,
        }
    }

    fn newest_at_origin(&self) -> u64 {
        match self {
            Self::Write(_, Some(Proviso::Owed(debt))) => debt.newest_at_origin,
            Self::Plain(..) | Self::Write(..) | Self::Invalidate => 0,
        }
    }
}

impl Carrier for Writes {
    type Request = Write;
    type Reply = Outcome;

    fn weight(&self, Write { action, .. }: &Write) -> usize {
        let least = if matches!(action, Action::Plain(..)) { WEIGHT_IF_PLAIN } else { WEIGHT };
        least.max(action.size() / (MAX_BYTES_PER_SCRIPT / FULL))
    }

    async fn send(&self, writes: &[Write]) -> Result<Vec<Outcome>, Unavailable> {
        let mut sorted = Vec::from_iter(writes.iter().enumerate());
        sorted.sort_by_key(|(_, write)| write.shard);
        let (places, sorted): (Vec<_>, Vec<_>) = sorted.into_iter().unzip();
        let by_shard = Vec::from_iter(sorted.chunk_by(|one, next| one.shard == next.shard));
        let shards = &self.0.shards;
        let sending =
            shards.request(shards.link(sorted[0].shard), scripts::WRITE.patience, |session| {
                self.send_on(session, &by_shard)
            });
        let (_, (outcomes, outdated)) = sending.await?;
        let mut answers = Vec::from_iter(places.into_iter().zip(&outcomes));
        answers.sort_unstable_by_key(|&(place, _)| place);
        Ok(answers
            .into_iter()
            .map(|(place, outcome)| read_outcome(outcome, writes[place].shard, &outdated))
            .collect())
    }
}

impl Writes {
    async fn send_on(&self, session: Arc<Session>, by_shard: &[&[&Write]]) -> RedisResult<Reply> {
        let (Self(layout), shards) =
            (self, Vec::from_iter(by_shard.iter().map(|writes| writes[0].shard)));
        let actions = || by_shard.iter().copied().flatten().map(|write| &write.action);
        let gives_up_at = || session.gives_up_at(actions().map(Action::size).sum());
        if let Some(reply) =
            plain_writes::send(layout, &session, &shards, by_shard, gives_up_at()).await?
        {
            return Ok(reply);
        }
        let running =
            layout.shards.run_on(&session, &shards, &scripts::WRITE, Author::ThisNode, |call| {
                call.arg(&*layout.name)
                    .arg(&*layout.plan)
                    .arg(gives_up_at())
                    .arg(actions().map(Action::newest_at_origin).max().unwrap_or(0));
                for writes in by_shard {
                    call.arg(writes.len());
                    writes.iter().for_each(|write| self.push(call, write));
                }
            });
        running.await
    }

    /// As `write.lua` reads it.
    fn push(&self, call: &mut Cmd, Write { key, action, .. }: &Write) {
        call.arg(key.as_str());
        match action {
            Action::Invalidate => {
                let test = Test {
                    condition: Condition::Present,
                    now: self.0.shards.clock.now(),
                    too_old: Timestamp(0),
                };
                call.arg("invalidate").arg(self.0.encode_test(&test));
            }
            Action::Plain(_, offer) | Action::Write(offer, None) => offer.push(call.arg("write")),
            Action::Write(offer, Some(Proviso::If(test))) => {
                offer.push(call.arg("write_if").arg(self.0.encode_test(test)))
            }
            Action::Write(offer, Some(Proviso::Intended(intent))) => {
                offer.push(call.arg("write_intended").arg(intent.to_string()))
            }
            Action::Write(
                offer,
                Some(Proviso::Owed(Debt { owed, id, columns, max_unflushed, .. })),
            ) => {
                call.arg("write_owed").arg(owed.encode()).arg(encode_id(*id));
                offer.push(call.arg(columns.to_string()).arg(max_unflushed));
            }
        }
    }
}

fn read_outcome(outcome: &Value, shard: usize, outdated: &[String]) -> Outcome {
    let receipt = |serial| Receipt {
        position: Position::at(shard, serial),
        outdated: outdated.iter().cloned().collect(),
        removed: 0,
    };
    match outcome {
        &Value::Int(version) => Ok((Written::Done(version as u64), receipt(version as u64))),
        Value::Array(parts) if let [why, Value::Int(serial)] = &parts[..] => match text(why) {
            Some("removed") => Ok((
                Written::Done(*serial as u64),
                Receipt { removed: 1, ..receipt(*serial as u64) },
            )),
            Some("superseded") => Ok((Written::Superseded, receipt(*serial as u64))),
            Some("full") => Ok((Written::RedisFull, receipt(*serial as u64))),
            Some("backlog") => Ok((Written::BacklogFull, Receipt::default())),
            Some("unmet") => Ok((Written::ConditionUnmet, Receipt::default())),
            _ => Err(Unavailable::new(LATE)),
        },
        _ => Err(Unavailable::new("its answer to a write cannot be read")),
    }
}
