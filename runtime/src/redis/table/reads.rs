//! Reading entries with no script. Reads that wait for one link share a `MULTI`, which gives the same
//! atomic view, and the node judges them. Whatever needs mending is left to `get.lua`.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use redis::{Pipeline, RedisResult, Value};

use super::layout::{Layout, Location};
use super::view::{Cutoff, Judgement, View};
use crate::model::{Key, Region, Strength, Unavailable};
use crate::redis::batcher::Carrier;
use crate::redis::net::{Patience, Session, parse_serial, text};
use crate::redis::record::Record;

/// Sends one table's reads over one link.
pub struct Reads {
    pub layout: Arc<Layout>,
    pub link: usize,
}

/// One entry to read.
pub struct Read {
    pub shard: usize,
    pub key: Key,
    /// Those that it is known to lie in, besides the whole table.
    pub regions: Vec<Region>,
}

/// What a read came to.
pub enum Seen {
    Entry(Option<Record>),
    /// It lies in these regions too, which may have been cut off.
    Needs(Vec<Region>),
    /// The shard is damaged, or Redis has refused a command.
    Unclear,
}

/// A batch's reads in one shard.
struct Group<'a> {
    shard: usize,
    /// The newest serial that had been seen when it was sent.
    known: u64,
    /// Each with its place in the batch.
    reads: Vec<(usize, &'a Read, Location<'a>)>,
    regions: Vec<&'a str>,
}

impl Carrier for Reads {
    type Request = Read;
    type Reply = Seen;

    fn weight(&self, read: &Read) -> usize {
        2 + read.regions.len()
    }

    async fn send(&self, reads: &[Read]) -> Result<Vec<Seen>, Unavailable> {
        let shards = &self.layout.shards;
        shards
            .request(&shards.links[self.link], Patience::Brief, |session| {
                self.send_on(session, reads)
            })
            .await
    }
}

impl Reads {
    async fn send_on(&self, session: Arc<Session>, reads: &[Read]) -> RedisResult<Vec<Seen>> {
        let mut seen = Vec::from_iter(reads.iter().map(|_| Seen::Unclear));
        if !session.may_transact {
            return Ok(seen);
        }
        let groups = self.group(reads);
        let mut replies =
            session.connection.ask_each(&self.request(&groups), Duration::ZERO).await?;

        if let Some(Value::Array(replies)) = replies.pop() {
            self.interpret(&groups, replies, &mut seen);
        }
        Ok(seen)
    }

    fn group<'a>(&self, reads: &'a [Read]) -> Vec<Group<'a>> {
        let mut sorted = Vec::from_iter(reads.iter().enumerate());
        sorted.sort_unstable_by_key(|(_, read)| read.shard);
        let group = |reads: &[(usize, &'a Read)]| {
            let shard = reads[0].1.shard;
            let own = reads.iter().flat_map(|(_, read)| &read.regions).map(Region::as_str);
            let mut regions = Vec::from_iter(
                own.chain(["all"]).chain(self.layout.spec.hooks.tags.then_some(Region::ANY_TAG)),
            );
            regions.sort_unstable();
            regions.dedup();
            let reads = reads
                .iter()
                .map(|&(place, read)| (place, read, self.layout.locate(shard, &read.key)));
            Group {
                shard,
                known: self.layout.shards.all[shard].known(),
                reads: reads.collect(),
                regions,
            }
        };
        sorted.chunk_by(|(_, one), (_, next)| one.shard == next.shard).map(group).collect()
    }

    /// One `MGET` for the heads and the values with keys of their own. Then for each shard its cut-offs,
    /// its lines, and its other values.
    fn request(&self, groups: &[Group]) -> Pipeline {
        let Layout { shards, name, sets, .. } = &*self.layout;
        let scope = name.split(':').next().unwrap_or_default();
        let mut request = redis::pipe();
        request.cmd("MULTI").cmd("MGET");
        for group in groups {
            request.arg(&shards.all[group.shard].head);
            for (_, _, location) in &group.reads {
                if let Location::Own(name) = location {
                    request.arg(name);
                }
            }
        }
        for group in groups {
            let shard = &shards.all[group.shard];
            request.cmd("HMGET").arg(&shard.state).arg("floor");
            for region in &group.regions {
                request.arg(
                    ["cut", if region.starts_with("tag:") { scope } else { name }, region]
                        .join(":"),
                );
            }
            request.cmd("HMGET").arg([&shard.metas, &**name].join(":"));
            group.reads.iter().for_each(|(_, read, _)| _ = request.arg(read.key.as_str()));
            for (_, _, location) in &group.reads {
                match location {
                    Location::Own(_) => {}
                    Location::Hash(hash, field) => _ = request.cmd("HGET").arg(hash).arg(field),
                    Location::Sets(start, member) => sets.iter().for_each(|(set, _)| {
                        _ = request.cmd("SISMEMBER").arg(format!("{start}{set}")).arg(member)
                    }),
                }
            }
        }
        request.cmd("EXEC");
        request
    }

    /// What cannot be read stays unclear.
    fn interpret(&self, groups: &[Group], replies: Vec<Value>, seen: &mut [Seen]) -> Option<()> {
        let mut replies = replies.into_iter();
        let mut own_keys = replies.next()?.into_sequence().ok()?.into_iter();
        for group in groups {
            let (head, state, lines) = (own_keys.next()?, replies.next()?, replies.next()?);
            let view = self.view(group, &head, &state);
            for (index, (place, _, location)) in group.reads.iter().enumerate() {
                let stored = match location {
                    Location::Own(_) => own_keys.next()?,
                    Location::Hash(..) => replies.next()?,
                    Location::Sets(..) => self.only_set(&mut replies),
                };
                if let (Some(view), Value::Array(lines)) = (&view, &lines) {
                    seen[*place] = self.judge(view, lines.get(index)?, stored);
                }
            }
        }
        Some(())
    }

    /// None if the shard's bookkeeping is lost, or older than this node has seen.
    fn view<'a>(&self, group: &Group<'a>, head: &Value, state: &Value) -> Option<View<'a>> {
        let Value::Array(state) = state else { return None };
        let (floor, cutoffs) = state.split_first()?;
        let head = parse_serial(head).filter(|&head| head >= group.known)?;
        self.layout.shards.all[group.shard].note_head(head);
        let cutoff = |stored: &Value| match stored {
            Value::Nil => Cutoff::default(),
            _ => Cutoff::parse(text(stored).unwrap_or_default()),
        };
        let cutoffs = group.regions.iter().copied().zip(cutoffs.iter().map(cutoff)).collect();
        Some(View { floor: parse_serial(floor)?, cutoffs })
    }

    /// The name of the one set that has the member, if just one does.
    fn only_set(&self, replies: &mut impl Iterator<Item = Value>) -> Value {
        let found =
            self.layout.sets.iter().zip(replies).filter(|(_, reply)| *reply == Value::Int(1));
        match Vec::from_iter(found)[..] {
            [((name, _), _)] => Value::BulkString(name.clone().into()),
            _ => Value::Nil,
        }
    }

    fn judge(&self, view: &View, line: &Value, stored: Value) -> Seen {
        let Some(line) = text(line) else { return Seen::Entry(None) };
        let cut = match view.judge(line) {
            Judgement::Needs(regions) => return Seen::Needs(regions),
            Judgement::Cut(Some(Strength::Hard)) => return Seen::Entry(None),
            Judgement::Cut(cut) => cut,
        };
        let (has_value, stored) = match stored {
            Value::BulkString(bytes) => (true, bytes.into()),
            _ => (false, Bytes::new()),
        };
        let mut record = self
            .layout
            .decode(line.as_bytes(), stored)
            .filter(|record| has_value || record.bytes.is_none());
        if let Some(record) = record.as_mut().filter(|_| cut.is_some()) {
            record.entry.soft_invalidate();
        }
        Seen::Entry(record)
    }
}
