//! One cache in one layout: reading, writing, invalidating and listing its entries.

mod claims;
mod clearing;
mod comparison;
mod jobs;
mod layout;
mod plain_writes;
mod reads;
mod together;
mod view;
mod writes;

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use self::claims::Claims;
pub use self::claims::{ClaimTerms, Claimed};
use self::clearing::Clearings;
pub use self::comparison::Specimen;
pub use self::jobs::Job;
use self::jobs::Jobs;
pub use self::layout::{Layout, Offer, encode_id};
use self::reads::{Read, Reads, Seen};
pub use self::together::{Member, write_together};
use self::writes::{Action, Outcome, Write, Writes};
pub use self::writes::{Debt, Proviso, Written};
use super::batcher::Batcher;
use super::outbox::Outbox;
use super::scripts::Script;
use super::shards::Author;
use super::{Receipt, Record, Redis, scripts};
use crate::model::{
    CacheSpec, Condition, Entry, EntryId, Key, Plan, Region, Selection, Strength, Test, Unavailable,
};

/// One step of a listing holds up Redis for a millisecond or two.
const MAX_LISTING_STEP: usize = 200;

/// One cache in one layout, in Redis.
pub struct Table {
    pub redis: Arc<Redis>,
    pub name: Arc<str>,
    pub claims: Claims,
    pub outbox: Outbox,
    pub jobs: Jobs,
    pub(super) layout: Arc<Layout>,
    /// One of each for each link.
    reads: Vec<Arc<Batcher<Reads>>>,
    writes: Vec<Arc<Batcher<Writes>>>,
    clearings: Clearings,
}

impl Table {
    pub fn new(redis: Arc<Redis>, spec: Arc<CacheSpec>) -> Self {
        let layout = Arc::new(Layout::new(redis.shards.clone(), redis.tracking.clone(), spec));
        let links = 0..redis.shards.links.len();
        Self {
            name: layout.name.clone(),
            claims: Claims::new(layout.clone()),
            outbox: Outbox::new(layout.clone(), redis.invalidator.clone()),
            jobs: Jobs::new(layout.clone()),
            reads: links
                .clone()
                .map(|link| Batcher::new(Reads { layout: layout.clone(), link }))
                .collect(),
            writes: links.map(|_| Batcher::new(Writes(layout.clone()))).collect(),
            clearings: Clearings::default(),
            layout,
            redis,
        }
    }

    pub fn shards(&self) -> Range<usize> {
        0..self.layout.shards.count()
    }

    pub fn shard_of(&self, key: &Key) -> usize {
        self.layout.shard_of(key)
    }

    /// One script can reach the keys that have the same, of any table.
    pub fn link_of(&self, key: &Key) -> usize {
        self.layout.shards.link(self.shard_of(key)).index
    }

    /// The shards that hold the keys of this key's partition. A cache with none is one partition in all.
    pub fn shards_beside(&self, key: &Key) -> Range<usize> {
        if self.layout.spec.is_partitioned() {
            self.shard_of(key)..self.shard_of(key) + 1
        } else {
            self.shards()
        }
    }

    /// For a reader that can do without Redis.
    pub async fn get(&self, key: &Key) -> Result<Option<Record>, Unavailable> {
        let shard = self.shard_of(key);
        let reads = &self.reads[self.layout.shards.link(shard).index];
        let around = || Region::around(&self.layout.spec, key).split_off(1);
        let mut seen = reads.ask(Read { shard, key: key.clone(), regions: around() }).await?;
        if let Seen::Needs(more) = seen {
            seen = reads
                .ask(Read { shard, key: key.clone(), regions: [around(), more].concat() })
                .await?;
        }
        match seen {
            Seen::Entry(record) => Ok(record),
            Seen::Needs(_) | Seen::Unclear => Box::pin(self.get_by(&scripts::GET, key)).await,
        }
    }

    /// For a change that rests on the entry. It waits for a slot that is moving, as the change would.
    pub async fn latest(&self, key: &Key) -> Result<Option<Record>, Unavailable> {
        match self.get(key).await {
            Err(_) if self.layout.shards.topology.is_cluster() => {
                self.get_by(&scripts::GET_LATEST, key).await
            }
            found => found,
        }
    }

    async fn get_by(&self, script: &Script, key: &Key) -> Result<Option<Record>, Unavailable> {
        let found: Option<(Bytes, Bytes)> = self.layout.run_on(key, script, |_| {}).await?;
        Ok(found.and_then(|(meta, stored)| self.layout.decode(&meta, stored)))
    }

    /// Replaces or removes an entry.
    pub async fn write(
        &self,
        key: &Key,
        offer: Option<Offer<'_>>,
        proviso: Option<Proviso>,
    ) -> Outcome {
        let (own_write, encoded) =
            (self.layout.expect_own_write(key, offer), self.layout.encode_offer(key, offer));
        let action = match (offer, proviso) {
            (Some(Offer { entry, .. }), None)
                if entry.value.is_some() && self.layout.spec.plan == Plan::Exact =>
            {
                Action::Plain(entry.id, encoded)
            }
            (_, proviso) => Action::Write(encoded, proviso),
        };
        let outcome = self.change(key, action).await;
        if let Ok((Written::Done(_), _)) = outcome {
            own_write.confirm();
        }
        outcome
    }

    pub async fn invalidate(
        &self,
        selection: Selection,
        strength: Strength,
    ) -> Result<Receipt, Unavailable> {
        if let (Selection::Entry(key), Strength::Hard) = (&selection, strength) {
            // Not confirmed, as there may be no key to remove. If another program's edit is taken for
            // this one, no harm is done: the caller drops its copy next.
            let _own_edit = self.layout.expect_own_edit(key);
            return Ok(self.change(key, Action::Invalidate).await?.1);
        }
        let is_clearing = strength == Strength::Hard && selection == Selection::all();
        let invalidating = self
            .redis
            .invalidator
            .carry_out(self.layout.order(selection, strength), Author::ThisNode);
        if is_clearing { self.clearings.share(invalidating).await } else { invalidating.await }
    }

    /// If the change fails, the key is invalidated once Redis is back, unless it would have left any value there alone.
    async fn change(&self, key: &Key, action: Action) -> Outcome {
        let outdates = !matches!(
            action,
            Action::Write(_, Some(Proviso::If(Test { condition: Condition::Absent, .. })))
        );
        let shard = self.shard_of(key);
        self.writes[self.layout.shards.link(shard).index]
            .ask(Write { shard, key: key.clone(), action })
            .await
            .flatten()
            .inspect_err(|why| {
                if outdates {
                    self.invalidate_later(key, why)
                }
            })
    }

    fn invalidate_later(&self, key: &Key, why: &Unavailable) {
        let order = self.layout.order(Selection::Entry(key.clone()), Strength::Hard);
        let link = self.layout.shards.link(self.shard_of(key));
        self.redis.invalidator.replay_later(link, Arc::new(order), why);
    }

    /// Passes on the deadline of an entry that has been read.
    pub async fn touch(&self, key: &Key, offer: Offer<'_>) -> Result<(), Unavailable> {
        let (layout, own_write) = (&self.layout, self.layout.expect_own_write(key, Some(offer)));
        let deadline = layout.shards.clock.skew().outward(offer.entry.deadline());
        let touching = layout.run_on(key, &scripts::TOUCH, |call| {
            call.arg(encode_id(offer.entry.id)).arg(deadline.0).arg(layout.keep_ms(offer));
        });
        if touching.await? {
            own_write.confirm();
        }
        Ok(())
    }

    /// One step through a shard's entries: the next cursor, or zero at the end, and those found.
    pub async fn list(
        &self,
        shard: usize,
        cursor: u64,
        count: usize,
    ) -> Result<(u64, Vec<(Key, Entry)>), Unavailable> {
        let listing = self.layout.run(shard, &scripts::KEYS, Author::ThisNode, |call| {
            call.arg(cursor).arg(count.min(MAX_LISTING_STEP));
        });
        let (next, found): (_, Vec<(Bytes, Bytes)>) = listing.await?;
        let parse = |(key, meta): (Bytes, Bytes)| {
            Some((
                Key::from_encoded(str::from_utf8(&key).ok()?),
                self.layout.decode(&meta, Bytes::new())?.entry,
            ))
        };
        Ok((next, found.into_iter().filter_map(parse).collect()))
    }

    /// It hashes the value.
    pub fn specimen(&self, key: Key, id: EntryId, bytes: Option<&[u8]>) -> Specimen {
        Specimen::new(&self.layout, key, id, bytes)
    }

    /// The copies whose entries have been changed or removed since then, but not evicted.
    pub async fn find_edited<'a>(
        &self,
        specimens: &'a mut [Specimen],
        since: Instant,
    ) -> Result<Vec<&'a Specimen>, Unavailable> {
        comparison::find_edited(&self.layout, &self.redis.evictions, specimens, since).await
    }
}
