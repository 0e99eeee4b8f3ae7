//! The writes that a write-behind cache owes its origin. `lua/outbox.lua` describes the records.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use redis::{FromRedisValue, Script, ScriptInvocation};
use tokio::sync::SemaphorePermit;

use super::call::{Author, KEYS_PER_SCRIPT};
use super::{Receipt, Table, scripts};
use crate::model::{ClaimId, Key, SHARDS, Unavailable};

/// One flush holds up Redis, and fills memory, only so far.
const MAX_TAKEN_SIZE: usize = 8 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WriteState {
    Due,
    Retry,
    Aside,
    Settled,
}

impl WriteState {
    /// Read in this order, they show even a record that moves between them meanwhile.
    pub const UNFLUSHED: [Self; 5] = [Self::Aside, Self::Due, Self::Retry, Self::Aside, Self::Due];

    fn as_str(self) -> &'static str {
        match self {
            Self::Due => "due",
            Self::Retry => "retry",
            Self::Aside => "aside",
            Self::Settled => "settled",
        }
    }
}

/// A write, as the origin is owed it.
#[derive(Clone)]
pub struct PendingWrite {
    /// The key as a JSON object, which any layout can read.
    pub parts: String,
    /// None deletes.
    pub bytes: Option<Bytes>,
}

impl PendingWrite {
    /// `put PARTS`, a newline and the value; or `delete PARTS`.
    pub(super) fn encode(&self) -> Vec<u8> {
        match &self.bytes {
            Some(bytes) => [b"put ", self.parts.as_bytes(), b"\n", bytes].concat(),
            None => [b"delete ", self.parts.as_bytes()].concat(),
        }
    }

    /// One that cannot be read has no parts, and so is set aside.
    fn decode(payload: &Bytes) -> Self {
        let end = payload.iter().position(|&byte| byte == b'\n').unwrap_or(payload.len());
        match str::from_utf8(&payload[..end]).ok().and_then(|line| line.split_once(' ')) {
            Some(("put", parts)) if end < payload.len() => {
                Self { parts: parts.to_owned(), bytes: Some(payload.slice(end + 1..)) }
            }
            Some(("delete", parts)) => Self { parts: parts.to_owned(), bytes: None },
            _ => Self { parts: String::new(), bytes: Some(payload.clone()) },
        }
    }
}

/// Where a record is. Another layout may have put it in a shard that this one would not.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Place {
    pub shard: usize,
    pub key: Key,
}

/// A record that this node holds.
pub struct ClaimedWrite {
    pub place: Place,
    holder: ClaimId,
    version: u64,
    /// Once settled, the digest of what the origin stored. Empty if that is not known.
    pub note: String,
    /// Once settled, whether the origin must still agree: it is cached, or an older write may have landed late.
    pub is_master: bool,
    pub owed: PendingWrite,
    /// The unflushed writes before it that it does not wholly replace, oldest first.
    pub earlier: Vec<PendingWrite>,
}

pub enum Report {
    /// With the digest of what the origin stored.
    Written(String),
    Checked(String),
    Unneeded,
    Untried,
    InBadBatch,
    /// With the error.
    Failed(String),
    Uncertain(String),
    Refused(String),
}

impl Report {
    fn outcome_and_note(&self) -> (&str, &str) {
        match self {
            Self::Written(digest) => ("written", digest),
            Self::Checked(digest) => ("checked", digest),
            Self::Unneeded => ("unneeded", ""),
            Self::Untried => ("untried", ""),
            Self::InBadBatch => ("in-bad-batch", ""),
            Self::Failed(why) => ("failed", why),
            Self::Uncertain(why) => ("uncertain", why),
            Self::Refused(why) => ("refused", why),
        }
    }
}

impl Table {
    /// Keep it for a [`take`](Self::take). All shards' at once would hold up requests for long.
    pub async fn turn_to_take(&self, shard: usize) -> Option<SemaphorePermit<'_>> {
        self.redis.link(shard).takes.acquire().await.ok()
    }

    /// Holds up to `count` records that are due. Also returns how many the lane has in all.
    pub async fn take(
        &self,
        shard: usize,
        lane: WriteState,
        count: usize,
        hold: Duration,
    ) -> Result<(Vec<ClaimedWrite>, u64), Unavailable> {
        let holder = ClaimId::random();
        let taking = self.on_outbox(shard, &scripts::OUTBOX_TAKE, |call| {
            call.arg(lane.as_str())
                .arg(holder.to_string())
                .arg(hold.as_millis() as u64)
                .arg(count)
                .arg(MAX_TAKEN_SIZE);
        });
        let (records, total): (Vec<Vec<redis::Value>>, _) = taking.await?;
        let parse = |record| {
            let (key, version, note, is_master, payload, earlier): (
                String,
                _,
                _,
                _,
                _,
                Vec<Bytes>,
            ) = redis::from_redis_value(redis::Value::Array(record)).ok()?;
            Some(ClaimedWrite {
                place: Place { shard, key: Key::from_encoded(&key) },
                holder,
                version,
                note,
                is_master,
                owed: PendingWrite::decode(&payload),
                earlier: earlier.iter().map(PendingWrite::decode).collect(),
            })
        };
        Ok((records.into_iter().filter_map(parse).collect(), total))
    }

    /// For records of one `take`. One that is settled is checked against the origin after `check_after`.
    /// After a failure, `reports` has those that Redis may not have taken.
    pub async fn report(
        &self,
        reports: &mut Vec<(ClaimedWrite, Report)>,
        check_after: Duration,
    ) -> Result<(), Unavailable> {
        while let Some(batch) = reports.chunks(KEYS_PER_SCRIPT).next() {
            let shard = batch[0].0.place.shard;
            let reporting = self.change_outbox::<()>(shard, &scripts::OUTBOX_REPORT, |call| {
                call.arg(check_after.as_millis() as u64).arg(batch.len());
                for (taken, report) in batch {
                    call.arg(taken.place.key.as_str()).arg(taken.holder.to_string());
                    call.arg(taken.version).arg(report.outcome_and_note());
                }
            });
            reporting.await?;
            reports.drain(..batch.len());
        }
        Ok(())
    }

    /// The unflushed write in this place, and the last error in flushing it.
    pub async fn unflushed(
        &self,
        place: &Place,
    ) -> Result<Option<(PendingWrite, String)>, Unavailable> {
        let reading =
            self.on_outbox::<Option<(Bytes, String)>>(place.shard, &scripts::OUTBOX_READ, |call| {
                _ = call.arg(place.key.as_str())
            });
        Ok(reading.await?.map(|(payload, note)| (PendingWrite::decode(&payload), note)))
    }

    /// The places in a lane whose keys begin with `prefix`, which is encoded and so no pattern.
    pub async fn places(
        &self,
        shard: usize,
        lane: WriteState,
        prefix: &str,
    ) -> Result<Vec<Place>, Unavailable> {
        let (mut places, mut cursor) = (Vec::new(), 0);
        loop {
            let scanning = self.on_outbox(shard, &scripts::OUTBOX_SCAN, |call| {
                _ = call.arg(lane.as_str()).arg(cursor).arg(format!("{prefix}*"))
            });
            let (next, keys): (u64, Vec<String>) = scanning.await?;
            places.extend(keys.iter().map(|key| Place { shard, key: Key::from_encoded(key) }));
            if next == 0 {
                return Ok(places);
            }
            cursor = next;
        }
    }

    pub async fn count(&self, lane: WriteState) -> Result<u64, Unavailable> {
        let sizes = try_join_all((0..SHARDS).map(|shard| self.count_in(shard, lane))).await?;
        Ok(sizes.iter().sum())
    }

    pub async fn count_in(&self, shard: usize, lane: WriteState) -> Result<u64, Unavailable> {
        self.on_outbox(shard, &scripts::OUTBOX_COUNT, |call| _ = call.arg(lane.as_str())).await
    }

    /// Retries or drops a write that was set aside. Returns whether there was one.
    pub async fn resolve(&self, place: &Place, is_retry: bool) -> Result<bool, Unavailable> {
        self.change_outbox(place.shard, &scripts::OUTBOX_RESOLVE, |call| {
            _ = call.arg(place.key.as_str()).arg(if is_retry { "retry" } else { "drop" })
        })
        .await
    }

    /// For a script that may outdate entries. It also empties the cache's other layouts and its dependents.
    pub(super) async fn change_outbox<T: FromRedisValue>(
        &self,
        shard: usize,
        script: &Script,
        more: impl FnOnce(&mut ScriptInvocation),
    ) -> Result<T, Unavailable> {
        let (answer, outdated): (T, Vec<String>) = self.on_outbox(shard, script, more).await?;
        let mut receipt =
            Receipt { outdated: outdated.into_iter().collect(), ..Receipt::default() };
        // What fails is replayed.
        _ = self.redis.clear_outdated(&mut receipt, vec![self.name.clone()]).await;
        Ok(answer)
    }

    /// What these scripts invalidate reaches this node's memory as another's change would.
    async fn on_outbox<T: FromRedisValue>(
        &self,
        shard: usize,
        script: &Script,
        more: impl FnOnce(&mut ScriptInvocation),
    ) -> Result<T, Unavailable> {
        Ok(self
            .redis
            .run(shard, script, Author::Anonymous, |call, _| {
                more(call.arg(&*self.name).arg(&*self.plan))
            })
            .await?
            .1)
    }

    pub fn place_of(&self, key: &Key) -> Place {
        Place { shard: self.shard_of(key), key: key.clone() }
    }
}
