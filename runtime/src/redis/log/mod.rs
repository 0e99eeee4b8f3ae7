//! The change log: one stream for each shard, in which each record names the serial before it.

mod follower;
mod progress;

use redis::{Cmd, Value, cmd};

pub use self::follower::Follower;
pub use self::progress::Progress;
use super::names;
use super::net::text;
use super::shard::Shard;
use crate::model::{Change, ClaimId, EntryId, Key, Region, Selection, Strength};

/// Applies what happens in Redis to this node's memory.
pub trait Listener: Send + Sync + 'static {
    fn logged(&self, logged: &Logged);
    /// Changes may have been missed, so nothing in memory can be vouched for.
    fn lost(&self);
    /// Something has touched an exact value, other than this node, or the partition that `key` begins with.
    fn edited(&self, table: &str, key: &Key);
}

/// One record of a shard's log.
pub struct Logged {
    pub serial: u64,
    /// If this is not the last serial that was read, records are missing.
    pub previous: u64,
    /// A table or, for a tag, the scope of the service that invalidated it.
    pub subject: String,
    pub happening: Happening,
    /// Whether this node made it, and has already applied it to its memory.
    pub is_own: bool,
}

impl Logged {
    const UNREADABLE: Self = Self {
        serial: 0,
        previous: 0,
        subject: String::new(),
        happening: Happening::Lost,
        is_own: false,
    };
}

/// What a record tells of.
pub enum Happening {
    /// `id` is that of the new entry, if a write made one.
    Changed {
        selection: Selection,
        change: Change,
        id: Option<EntryId>,
    },
    Filled {
        key: Key,
        claim: ClaimId,
        id: Option<EntryId>,
    },
    Released {
        key: Key,
        claim: ClaimId,
    },
    Renewed {
        claim: ClaimId,
    },
    /// A node has put back a write that Redis had lost, or the operator has dropped one.
    Restored,
    /// The shard was reset, or this record cannot be read.
    Lost,
}

/// The reply to `XRANGE`, or one stream's part of that to `XREAD`.
fn parse_log(records: &Value, own_writer: u64) -> Vec<Logged> {
    let records = records.as_sequence().unwrap_or_default().iter();
    records.map(|record| parse_logged(record, own_writer).unwrap_or(Logged::UNREADABLE)).collect()
}

fn parse_logged(record: &Value, own_writer: u64) -> Option<Logged> {
    let [serial, field] = record.as_sequence()? else { return None };
    let [kind, line, ..] = field.as_sequence()? else { return None };
    let mut words = text(line)?.splitn(6, ' ');
    let [previous, writer, id, claim, subject, target] =
        std::array::from_fn(|_| words.next().unwrap_or_default());
    Some(Logged {
        serial: text(serial)?.split_once('-')?.0.parse().ok()?,
        previous: previous.parse().ok()?,
        subject: subject.to_owned(),
        happening: parse_happening(text(kind)?, target, id, claim).unwrap_or(Happening::Lost),
        is_own: writer.parse() == Ok(own_writer),
    })
}

/// Whether a tag that was logged with this subject is invalidated in this table.
pub fn tag_reaches(subject: &str, table: &str) -> bool {
    table.split(':').next().is_some_and(|scope| scope == subject || scope == names::GLOBAL)
}

fn ask_for_heads(shards: &[Shard]) -> Cmd {
    let mut request = cmd("MGET");
    shards.iter().for_each(|shard| _ = request.arg(&shard.head));
    request
}

fn parse_happening(kind: &str, target: &str, id: &str, claim: &str) -> Option<Happening> {
    let key = || target.strip_prefix("entry ").map(Key::from_encoded);
    let claim = || claim.parse().ok();
    let id = u64::from_str_radix(id, 16).ok().map(EntryId);
    let change = match kind {
        "fill" => return Some(Happening::Filled { key: key()?, claim: claim()?, id }),
        "release" => return Some(Happening::Released { key: key()?, claim: claim()? }),
        "renew" => return Some(Happening::Renewed { claim: claim()? }),
        "restore" => return Some(Happening::Restored),
        "write" => Change::Write,
        "hard" => Change::Invalidation(Strength::Hard),
        "soft" => Change::Invalidation(Strength::Soft),
        _ => return None,
    };
    let region = || target.strip_prefix("region ").map(Region::from_encoded).map(Selection::Region);
    Some(Happening::Changed { selection: key().map(Selection::Entry).or_else(region)?, change, id })
}
