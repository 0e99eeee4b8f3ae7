//! How one cache's entries are named, placed and spelled in Redis.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use redis::{Cmd, FromRedisValue};

use crate::model::{
    CacheSpec, Condition, Entry, EntryId, Key, LONGEST, Plan, Region, Role, Selection, Strength,
    Test, Timestamp, Unavailable, Value,
};
use crate::redis::invalidation::Order;
use crate::redis::record::{Record, format_meta};
use crate::redis::scripts::Script;
use crate::redis::shards::{Author, Shards};
use crate::redis::tracking::{OwnWrite, Tracking};

const USUAL_NAME_SIZE: usize = 64;

/// What all the parts of a table know of it.
pub struct Layout {
    pub shards: Arc<Shards>,
    pub name: Arc<str>,
    pub spec: Arc<CacheSpec>,
    /// As `entries.lua` reads it.
    pub plan: Arc<str>,
    /// For a plan of sets, each one's name and the value that it stands for.
    pub sets: Vec<(String, Bytes)>,
    tracking: Arc<Tracking>,
}

/// An entry to store, and how long past its deadline Redis is to keep it.
#[derive(Clone, Copy)]
pub struct Offer<'a> {
    pub entry: &'a Entry,
    pub grace: Duration,
}

/// An offer as `entries.lua` reads it. The default offers nothing.
#[derive(Default)]
pub struct EncodedOffer {
    pub meta: String,
    pub keep_ms: i64,
    pub value: Bytes,
}

impl EncodedOffer {
    pub fn push(&self, call: &mut Cmd) {
        call.arg(&self.meta).arg(self.keep_ms).arg(&self.value[..]);
    }
}

/// Where a key's value is. `locate` in `entries.lua` answers alike.
pub enum Location<'a> {
    Own(String),
    /// A hash, and its field.
    Hash(String, &'a str),
    /// What each set's name begins with, and the member.
    Sets(String, &'a str),
}

impl Layout {
    pub fn new(shards: Arc<Shards>, tracking: Arc<Tracking>, spec: Arc<CacheSpec>) -> Self {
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
            name: shards.names.table(&spec).into(),
            plan: plan.into(),
            shards,
            spec,
            sets,
            tracking,
        }
    }

    /// A partition lies in one shard. Stored data depends on this choice.
    pub fn shard_of(&self, key: &Key) -> usize {
        let parts =
            if self.spec.is_partitioned() { self.spec.count(Role::Partition) } else { usize::MAX };
        self.shard_of_parts(key.as_str().split(':').take(parts))
    }

    fn shard_of_parts<'a>(&self, parts: impl Iterator<Item = &'a str>) -> usize {
        let name = String::with_capacity(USUAL_NAME_SIZE) + &self.spec.name;
        self.shards.of_text(&parts.fold(name, |text, part| text + ":" + part))
    }

    pub fn locate<'a>(&self, shard: usize, key: &'a Key) -> Location<'a> {
        let (shard, text) = (&self.shards.all[shard], key.as_str());
        let named = |kind| format!("{}:{}", self.shards.names.tagged(kind, &shard.tag), self.name);
        if self.spec.plan == Plan::Exact {
            return Location::Own([&shard.values, &*self.name, text].join(":"));
        }
        if key.is_list() {
            return Location::Own(format!("{}:{text}", named("list")));
        }
        let (partition, member) = match self.spec.count(Role::Partition) {
            0 => (String::new(), text),
            parts => {
                let end = text.match_indices(':').nth(parts - 1).map_or(text.len(), |(end, _)| end);
                (format!(":{}", &text[..end]), text.get(end + 1..).unwrap_or_default())
            }
        };
        match self.spec.plan {
            Plan::Indexed => Location::Hash(named("hash") + &partition, member),
            _ => Location::Sets(named("set") + &partition + ":", member),
        }
    }

    pub fn order(&self, selection: Selection, strength: Strength) -> Order {
        let shard = match &selection {
            Selection::Entry(key) => Some(self.shard_of(key)),
            Selection::Region(region) => region
                .pattern_parts()
                .map(|parts| self.shard_of_parts(parts.take(self.spec.count(Role::Partition)))),
        };
        Order::on(&self.name, &self.plan, selection, strength, shard)
    }

    /// Runs a script that takes this table first.
    pub async fn run<T: FromRedisValue>(
        &self,
        shard: usize,
        script: &Script,
        author: Author,
        more_arguments: impl Fn(&mut Cmd),
    ) -> Result<T, Unavailable> {
        self.shards
            .run(shard, script, author, |call| {
                more_arguments(call.arg(&*self.name).arg(&*self.plan))
            })
            .await
    }

    /// Runs a script that takes this table and a key first.
    pub async fn run_on<T: FromRedisValue>(
        &self,
        key: &Key,
        script: &Script,
        more_arguments: impl Fn(&mut Cmd),
    ) -> Result<T, Unavailable> {
        self.run(self.shard_of(key), script, Author::ThisNode, |call| {
            more_arguments(call.arg(key.as_str()))
        })
        .await
    }

    /// Keeps tracking from taking this node's write for another program's.
    pub fn expect_own_write(&self, key: &Key, offer: Option<Offer>) -> OwnWrite<'_> {
        let sets_a_key = offer.is_some_and(|offer| offer.entry.value.is_some());
        if sets_a_key { self.expect_own_edit(key) } else { OwnWrite::default() }
    }

    pub fn expect_own_edit(&self, key: &Key) -> OwnWrite<'_> {
        match (self.spec.plan == Plan::Exact).then(|| self.locate(self.shard_of(key), key)) {
            Some(Location::Own(name)) => self.tracking.expect(name),
            _ => OwnWrite::default(),
        }
    }

    /// `stored` is the value's bytes or, for sets, the name of the one that has it.
    pub fn decode(&self, meta: &[u8], stored: Bytes) -> Option<Record> {
        let set = self.sets.iter().find(|(name, _)| *name == stored);
        Record::parse(
            meta,
            set.map_or(stored, |(_, value)| value.clone()),
            self.shards.clock.skew(),
        )
    }

    /// The name of the set that stands for a value.
    pub fn set_of(&self, bytes: &[u8]) -> Option<&str> {
        self.sets.iter().find(|(_, value)| value == bytes).map(|(name, _)| name.as_str())
    }

    pub fn encode_offer(&self, key: &Key, offer: Option<Offer>) -> EncodedOffer {
        let Some(offer) = offer else { return EncodedOffer::default() };
        let bytes = offer.entry.value.as_ref().map(|value| value.bytes.clone()).unwrap_or_default();
        EncodedOffer {
            meta: format_meta(
                offer.entry,
                &Region::around(&self.spec, key),
                self.shards.clock.skew(),
            ),
            keep_ms: self.keep_ms(offer),
            value: self.set_of(&bytes).map_or(bytes, |name| name.to_owned().into()),
        }
    }

    /// -1 is for ever.
    pub fn keep_ms(&self, Offer { entry, grace }: Offer) -> i64 {
        match entry.deadline() + grace {
            Timestamp::NEVER => -1,
            end => end.since(self.shards.clock.now()).min(LONGEST).as_millis().max(1) as i64,
        }
    }

    /// As `is_met` in `writing.lua` reads it.
    pub fn encode_test(&self, Test { condition, now, too_old }: &Test) -> String {
        let wanted = match condition {
            Condition::Unchanged(id) => format!("was{}", id.map(encode_id).unwrap_or_default()),
            Condition::Absent => "none".to_owned(),
            Condition::Present => "any".to_owned(),
            Condition::Is(id) => encode_id(*id),
        };
        let skew = self.shards.clock.skew();
        format!("{wanted} {} {}", skew.outward(*now).0, skew.outward(*too_old).0)
    }
}

pub fn encode_id(id: EntryId) -> String {
    format!("{:x}", id.0)
}
