//! The writes that a write-behind cache owes its origin. `lua/outbox.lua` describes the records.

mod epoch;
mod pending;
mod restore;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use redis::{Cmd, FromRedisValue};
use tokio::sync::SemaphorePermit;

pub use self::epoch::Epoch;
use self::epoch::RawEpoch;
use self::pending::RawRecord;
pub use self::pending::{
    ClaimedWrite, Lanes, Ordering, PendingWrite, Place, Report, Taken, Unflushed, WriteState,
};
pub use self::restore::{CopyVerdict, Offering, ReplayEntry};
use super::invalidation::{Invalidator, Receipt};
use super::net::Link;
use super::scripts::{self, Script};
use super::shards::{Author, KEYS_PER_SCRIPT};
use super::table::Layout;
use crate::model::{ClaimId, Key, Unavailable};

/// One flush holds up Redis, and fills memory, only so far.
const MAX_TAKEN_SIZE: usize = 8 << 20;

/// One cache's records.
pub struct Outbox {
    layout: Arc<Layout>,
    invalidator: Arc<Invalidator>,
}

impl Outbox {
    pub(super) fn new(layout: Arc<Layout>, invalidator: Arc<Invalidator>) -> Self {
        Self { layout, invalidator }
    }

    /// Keep it for a [`take`](Self::take). All shards' at once would hold up requests for long.
    pub async fn turn_to_take(&self, shard: usize) -> Option<SemaphorePermit<'_>> {
        self.layout.shards.link(shard).takes.acquire().await.ok()
    }

    /// Holds up to `count` records that are due.
    pub async fn take(
        &self,
        shard: usize,
        lane: WriteState,
        count: usize,
        hold: Duration,
    ) -> Result<Taken, Unavailable> {
        let holder = ClaimId::random();
        let taking = self.on_outbox(shard, &scripts::OUTBOX_TAKE, |call| {
            call.arg(lane.as_str())
                .arg(holder.to_string())
                .arg(hold.as_millis() as u64)
                .arg(count)
                .arg(MAX_TAKEN_SIZE);
        });
        let (records, dropped, total): (Vec<redis::Value>, u64, _) = taking.await?;
        let parse = |record| {
            let (key, record): (String, RawRecord) = redis::from_redis_value(record).ok()?;
            Some(ClaimedWrite {
                place: Place { shard, key: Key::from_encoded(&key) },
                holder,
                record: record.into(),
            })
        };
        let visited = records.len() as u64 + dropped;
        Ok(Taken { records: records.into_iter().filter_map(parse).collect(), visited, total })
    }

    /// For records of one `take`. One that is settled is checked against the origin after `check_after`.
    /// After a failure, `reports` has those that Redis may not have taken.
    pub async fn report(
        &self,
        reports: &mut Vec<(ClaimedWrite, Report)>,
        ordering: Ordering,
        check_after: Duration,
    ) -> Result<(), Unavailable> {
        while let Some(batch) = reports.chunks(KEYS_PER_SCRIPT).next() {
            let shard = batch[0].0.place.shard;
            let reporting = self.change_outbox::<()>(shard, &scripts::OUTBOX_REPORT, |call| {
                call.arg(ordering.as_str()).arg(check_after.as_millis() as u64).arg(batch.len());
                for (ClaimedWrite { place, holder, record, .. }, report) in batch {
                    call.arg(place.key.as_str()).arg(holder.to_string());
                    call.arg(record.last.version).arg(record.earlier_versions());
                    call.arg(report.outcome_and_note())
                        .arg(report.landed_versions(record))
                        .arg(report.evicts());
                }
            });
            reporting.await?;
            reports.drain(..batch.len());
        }
        Ok(())
    }

    /// With the epoch in which it was read.
    pub async fn unflushed(
        &self,
        place: &Place,
    ) -> Result<Option<(Unflushed, Epoch)>, Unavailable> {
        let reading = self
            .on_outbox(place.shard, &scripts::OUTBOX_READ, |call| _ = call.arg(place.key.as_str()));
        let found: Option<(RawRecord, RawEpoch)> = reading.await?;
        Ok(found.map(|(record, epoch)| (record.into(), epoch.into())))
    }

    pub async fn epoch(&self, shard: usize) -> Result<Epoch, Unavailable> {
        Ok(self.on_outbox::<RawEpoch>(shard, &scripts::OUTBOX_EPOCH, |_| {}).await?.into())
    }

    /// The places in some lanes whose keys begin with `prefix`, which is encoded and so no pattern.
    pub async fn places(
        &self,
        shard: usize,
        lanes: &[WriteState],
        prefix: &str,
    ) -> Result<Vec<Place>, Unavailable> {
        let (mut places, mut cursor) = (Vec::new(), 0);
        let lanes = Vec::from_iter(lanes.iter().map(|lane| lane.as_str())).join(" ");
        loop {
            let scanning = self.on_outbox(shard, &scripts::OUTBOX_SCAN, |call| {
                _ = call.arg(cursor).arg(format!("{prefix}*")).arg(&lanes)
            });
            let (next, keys): (u64, Vec<String>) = scanning.await?;
            places.extend(keys.iter().map(|key| Place { shard, key: Key::from_encoded(key) }));
            if next == 0 {
                return Ok(places);
            }
            cursor = next;
        }
    }

    /// Each shard's, in order. It takes one script for each link, as an idle cache asks again and again.
    pub async fn lanes(&self) -> Vec<Result<Lanes, Unavailable>> {
        let Layout { shards, name, plan, .. } = &*self.layout;
        let of_link = async |link: &Link| {
            let served = Vec::from_iter(link.shards.clone());
            let counting = shards.run_in::<(Vec<u64>, Vec<[u64; 4]>)>(
                &served,
                &scripts::OUTBOX_COUNT,
                Author::Anonymous,
                |call, _| {
                    call.arg(&**name).arg(&**plan);
                },
            );
            match counting.await {
                Ok((_, sizes)) => Vec::from_iter(sizes.into_iter().map(|sizes| Ok(Lanes(sizes)))),
                Err(why) => vec![Err(why); served.len()],
            }
        };
        join_all(Vec::from_iter(shards.links.iter().map(of_link))).await.concat()
    }

    /// Retries or drops a write that was set aside. Returns whether there was one.
    pub async fn resolve(&self, place: &Place, is_retry: bool) -> Result<bool, Unavailable> {
        self.change_outbox(place.shard, &scripts::OUTBOX_RESOLVE, |call| {
            _ = call.arg(place.key.as_str()).arg(if is_retry { "retry" } else { "drop" })
        })
        .await
    }

    /// For a script that may outdate entries. It also empties the cache's other layouts and its dependents.
    async fn change_outbox<T: FromRedisValue>(
        &self,
        shard: usize,
        script: &Script,
        more: impl Fn(&mut Cmd),
    ) -> Result<T, Unavailable> {
        let (answer, outdated): (T, Vec<String>) = self.on_outbox(shard, script, more).await?;
        let mut receipt =
            Receipt { outdated: outdated.into_iter().collect(), ..Receipt::default() };
        // What fails is replayed.
        _ = self.invalidator.clear_outdated(&mut receipt, vec![self.layout.name.clone()]).await;
        Ok(answer)
    }

    /// What these scripts invalidate reaches this node's memory as another's change would.
    async fn on_outbox<T: FromRedisValue>(
        &self,
        shard: usize,
        script: &Script,
        more: impl Fn(&mut Cmd),
    ) -> Result<T, Unavailable> {
        self.layout.run(shard, script, Author::Anonymous, more).await
    }

    /// Its name without the layout. Pending writes are kept under this.
    pub fn cache_name(&self) -> &str {
        self.layout.name.rsplit_once(':').map_or(&self.layout.name, |(cache, _)| cache)
    }

    pub fn place_of(&self, key: &Key) -> Place {
        Place { shard: self.layout.shard_of(key), key: key.clone() }
    }
}
