//! The change log: one stream for each shard, in which each record names the serial before it.

use redis::streams::{StreamId, StreamRangeReply};
use redis::{Cmd, cmd};

use super::link::{Link, explain};
use super::{Redis, names};
use crate::model::{Change, ClaimId, EntryId, Key, Region, Selection, Strength, Unavailable};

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
    /// A node has put back a write that Redis had lost.
    Restored,
    /// The shard was reset, or this record cannot be read.
    Lost,
}

impl Redis {
    pub(super) fn parse_logged(&self, record: &StreamId) -> Logged {
        Logged {
            serial: record
                .id
                .split('-')
                .next()
                .and_then(|serial| serial.parse().ok())
                .unwrap_or_default(),
            previous: record.get("previous").unwrap_or_default(),
            subject: record.get("subject").unwrap_or_default(),
            happening: parse_happening(record).unwrap_or(Happening::Lost),
            is_own: record.get("writer") == Some(self.writer()),
        }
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
        let records =
            session.in_time(range.query_async::<StreamRangeReply>(&mut session.connection())).await;
        Ok(records
            .map_err(|failure| explain(&failure))?
            .ids
            .iter()
            .map(|record| self.parse_logged(record))
            .collect())
    }
}

pub fn parse_head(head: Option<Vec<u8>>) -> Option<u64> {
    str::from_utf8(&head?).ok()?.parse().ok()
}

fn parse_happening(record: &StreamId) -> Option<Happening> {
    let text = |field| record.get::<String>(field);
    let key = || text("entry").map(|key| Key::from_encoded(&key));
    let claim = || text("claim")?.parse().ok();
    let id = text("id").and_then(|id| u64::from_str_radix(&id, 16).ok()).map(EntryId);
    let change = match text("kind")?.as_str() {
        "fill" => return Some(Happening::Filled { key: key()?, claim: claim()?, id }),
        "release" => return Some(Happening::Released { key: key()?, claim: claim()? }),
        "renew" => return Some(Happening::Renewed { claim: claim()? }),
        "restore" => return Some(Happening::Restored),
        "write" => Change::Write,
        "hard" => Change::Invalidation(Strength::Hard),
        "soft" => Change::Invalidation(Strength::Soft),
        _ => return None,
    };
    let region = || text("region").map(|region| Selection::Region(Region::from_encoded(&region)));
    Some(Happening::Changed { selection: key().map(Selection::Entry).or_else(region)?, change, id })
}
