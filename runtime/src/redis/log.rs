//! The change log: one stream for each shard, in which each record names the serial before it.

use redis::{Cmd, Value, cmd};

use super::link::{Link, explain};
use super::{Redis, names};
use crate::model::{Change, ClaimId, EntryId, Key, Region, Selection, Strength, Unavailable};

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

impl Redis {
    /// The reply to `XRANGE`, or one stream's part of that to `XREAD`.
    pub(super) fn parse_log(&self, records: &Value) -> Vec<Logged> {
        let records = records.as_sequence().unwrap_or_default().iter();
        records.map(|record| self.parse_logged(record).unwrap_or(Logged::UNREADABLE)).collect()
    }

    fn parse_logged(&self, record: &Value) -> Option<Logged> {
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
            is_own: writer.parse() == Ok(self.writer()),
        })
    }

    /// Whether a tag that was logged with this subject is invalidated in this table.
    pub fn tag_reaches(subject: &str, table: &str) -> bool {
        table.split(':').next().is_some_and(|scope| scope == subject || scope == names::GLOBAL)
    }

    /// The newest serial of each of a link's shards, or zero where that is lost.
    pub(super) async fn heads(&self, link: &Link) -> Result<Vec<u64>, Unavailable> {
        let session = link.session(self.spec.timeout).await?;
        let (request, mut connection) = (self.ask_for_heads(link), session.connection());
        let heads = session.in_time(request.query_async::<Vec<_>>(&mut connection)).await;
        let mut heads = heads.map_err(|failure| explain(&failure))?.into_iter().map(parse_head);
        Ok(link.shards.clone().map(|_| heads.next().flatten().unwrap_or_default()).collect())
    }

    pub(super) fn ask_for_heads(&self, link: &Link) -> Cmd {
        let mut request = cmd("MGET");
        request
            .arg(Vec::from_iter(self.shards[link.shards.clone()].iter().map(|shard| &shard.head)));
        request
    }

    /// Some of a shard's records after one serial, and up to another.
    pub async fn history(
        &self,
        shard: usize,
        after: u64,
        through: u64,
        count: usize,
    ) -> Result<Vec<Logged>, Unavailable> {
        let session = self.link(shard).session(self.spec.timeout).await?;
        let mut range = cmd("XRANGE");
        range
            .arg(&self.shards[shard].log)
            .arg(format!("({after}-0"))
            .arg(through)
            .arg("COUNT")
            .arg(count);
        let records = session.in_time(range.query_async(&mut session.connection())).await;
        Ok(self.parse_log(&records.map_err(|failure| explain(&failure))?))
    }
}

pub fn parse_head(head: Option<Vec<u8>>) -> Option<u64> {
    str::from_utf8(&head?).ok()?.parse().ok()
}

pub fn text(value: &Value) -> Option<&str> {
    let Value::BulkString(bytes) = value else { return None };
    str::from_utf8(bytes).ok()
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
