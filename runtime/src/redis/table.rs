//! One cache in one layout: reading, writing and listing its entries.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use redis::{FromRedisValue, Script, ScriptInvocation};

use super::call::Author;
use super::clearing::Clearings;
use super::link::Session;
use super::record::{Record, format_meta};
use super::write::WriteQueue;
use super::{Redis, scripts};
use crate::model::{
    CacheSpec, ClaimId, Entry, Key, LONGEST, Plan, Region, Role, SHARDS, Timestamp, Unavailable,
    Value,
};

/// One step of a listing holds up Redis for a millisecond or two.
const MAX_LISTING_STEP: usize = 200;
const USUAL_NAME_SIZE: usize = 64;

/// One cache in one layout, in Redis.
pub struct Table {
    pub redis: Arc<Redis>,
    pub name: Arc<str>,
    pub(super) spec: Arc<CacheSpec>,
    /// As `entries.lua` reads it.
    pub(super) plan: Arc<str>,
    /// For a plan of sets, each one's name and the value that it stands for.
    sets: Vec<(String, Bytes)>,
    pub(super) clearings: Clearings,
    /// One for each link.
    pub(super) write_queues: Vec<Mutex<WriteQueue>>,
}

/// An entry to store, and how long past its deadline Redis is to keep it.
#[derive(Clone, Copy)]
pub struct Offer<'a> {
    pub entry: &'a Entry,
    pub grace: Duration,
}

/// An offer as `entries.lua` reads it. The default offers nothing.
#[derive(Default)]
pub(super) struct EncodedOffer {
    meta: String,
    keep_ms: i64,
    pub value: Bytes,
}

impl EncodedOffer {
    pub fn push(&self, call: &mut ScriptInvocation) {
        call.arg(&self.meta).arg(self.keep_ms).arg(&self.value[..]);
    }
}

impl Table {
    pub fn new(redis: Arc<Redis>, spec: Arc<CacheSpec>) -> Self {
        let sets: Vec<(String, Bytes)> = match &spec.plan {
            Plan::Exact | Plan::Indexed => Vec::new(),
            Plan::Membership { .. } => {
                ["true", "false"].map(|truth| (truth.to_owned(), truth.into())).into()
            }
            Plan::EnumSets(names) => names
                .iter()
                .cloned()
                .zip(spec.choices().iter().map(|choice| Value::of_choice(choice).bytes))
                .collect(),
        };
        let parts = spec.count(Role::Partition);
        let plan = match spec.plan {
            Plan::Exact => "exact".to_owned(),
            Plan::Indexed => format!("hash {parts}"),
            _ => sets
                .iter()
                .fold(format!("sets {parts}"), |plan, (name, _)| format!("{plan} {name}")),
        };
        Self {
            name: redis.names.table(&spec).into(),
            plan: plan.into(),
            write_queues: redis.links.iter().map(|_| Mutex::default()).collect(),
            redis,
            spec,
            sets,
            clearings: Clearings::default(),
        }
    }

    /// A partition lies in one shard. Stored data depends on this choice.
    pub fn shard_of(&self, key: &Key) -> usize {
        let parts =
            if self.spec.is_partitioned() { self.spec.count(Role::Partition) } else { usize::MAX };
        self.shard_of_parts(key.as_str().split(':').take(parts))
    }

    /// The shards that hold the keys of this key's partition. A cache with none is one partition in all.
    pub fn shards_beside(&self, key: &Key) -> std::ops::Range<usize> {
        if self.spec.is_partitioned() {
            self.shard_of(key)..self.shard_of(key) + 1
        } else {
            0..SHARDS
        }
    }

    pub(super) fn shard_of_parts<'a>(&self, parts: impl Iterator<Item = &'a str>) -> usize {
        let name = String::with_capacity(USUAL_NAME_SIZE) + &self.spec.name;
        let text = parts.fold(name, |text, part| text + ":" + part);
        (xxhash_rust::xxh3::xxh3_64(text.as_bytes()) % SHARDS as u64) as usize
    }

    pub async fn get(&self, key: &Key) -> Result<Option<Record>, Unavailable> {
        let (_, found): (_, Option<_>) = self.run_on(key, &scripts::GET, |_, _| {}).await?;
        Ok(found.and_then(|found| self.decode(found)))
    }

    pub(super) fn decode(&self, (meta, stored): (Bytes, Bytes)) -> Option<Record> {
        let set = self.sets.iter().find(|(name, _)| *name == stored);
        Record::parse(&meta, set.map_or(stored, |(_, value)| value.clone()))
    }

    /// Notes that a write to the origin is about to begin. If that fails, the write will only remove.
    pub async fn intend(&self, key: &Key, lifetime: Duration) -> ClaimId {
        let intent = ClaimId::random();
        _ = self
            .run_on::<()>(key, &scripts::INTEND, |call, _| {
                _ = call.arg(intent.to_string()).arg(lifetime.as_millis() as u64)
            })
            .await;
        intent
    }

    /// Passes on the deadline of an entry that has been read.
    pub async fn touch(&self, key: &Key, offer: Offer<'_>) -> Result<(), Unavailable> {
        let own_write = self.expect_own_write(key, Some(offer));
        let touching = self.run_on(key, &scripts::TOUCH, |call, _| {
            call.arg(format!("{:x}", offer.entry.id.0))
                .arg(offer.entry.deadline().0)
                .arg(self.keep_ms(offer));
        });
        if let (_, true) = touching.await? {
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
        let listing = self.redis.run(shard, &scripts::KEYS, Author::ThisNode, |call, _| {
            call.arg(&*self.name).arg(&*self.plan).arg(cursor).arg(count.min(MAX_LISTING_STEP));
        });
        let (_, (next, found)): (_, (_, Vec<(Bytes, Bytes)>)) = listing.await?;
        let parse = |(key, meta): (Bytes, Bytes)| {
            Some((
                Key::from_encoded(str::from_utf8(&key).ok()?),
                Record::parse(&meta, Bytes::new())?.entry,
            ))
        };
        Ok((next, found.into_iter().filter_map(parse).collect()))
    }

    pub(super) async fn run_on<T: FromRedisValue>(
        &self,
        key: &Key,
        script: &Script,
        more_arguments: impl FnOnce(&mut ScriptInvocation, &Session),
    ) -> Result<(u64, T), Unavailable> {
        let running =
            self.redis.run(self.shard_of(key), script, Author::ThisNode, |call, session| {
                more_arguments(call.arg(&*self.name).arg(&*self.plan).arg(key.as_str()), session);
            });
        running.await
    }

    pub(super) fn encode_offer(&self, key: &Key, offer: Option<Offer>) -> EncodedOffer {
        let Some(offer) = offer else { return EncodedOffer::default() };
        let bytes = offer.entry.value.as_ref().map(|value| value.bytes.clone()).unwrap_or_default();
        let set = self.sets.iter().find(|(_, value)| *value == bytes);
        EncodedOffer {
            meta: format_meta(offer.entry, &Region::around(&self.spec, key)),
            keep_ms: self.keep_ms(offer),
            value: set.map_or(bytes, |(name, _)| name.clone().into()),
        }
    }

    /// Relative, as Redis's clock need not agree with this node's. -1 is for ever.
    fn keep_ms(&self, Offer { entry, grace }: Offer) -> i64 {
        match entry.deadline() + grace {
            Timestamp::NEVER => -1,
            end => end.since(self.redis.clock.now()).min(LONGEST).as_millis().max(1) as i64,
        }
    }
}
