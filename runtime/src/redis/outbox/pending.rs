//! A key's unflushed writes, and what a flush says of them. `lua/outbox.lua` describes the records.

use bytes::Bytes;

use crate::model::{ClaimId, Key, VersionedWrite};

/// Where a record stands. Each has a sorted set, its lane, in Redis.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WriteState {
    Due,
    Retry,
    Aside,
    Settled,
}

impl WriteState {
    pub const UNFLUSHED: [Self; 3] = [Self::Due, Self::Retry, Self::Aside];

    pub(super) fn as_str(self) -> &'static str {
        match self {
            Self::Due => "due",
            Self::Retry => "retry",
            Self::Aside => "aside",
            Self::Settled => "settled",
        }
    }
}

/// How many records one shard has in each state.
#[derive(Clone, Copy)]
pub struct Lanes(pub(super) [u64; 4]);

impl Lanes {
    pub fn size_of(self, state: WriteState) -> u64 {
        self.0[state as usize]
    }
}

/// Whether an origin refuses a write that is older than one it has had.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ordering {
    Versioned,
    Unordered,
}

impl Ordering {
    pub(super) fn as_str(self) -> &'static str {
        match self {
            Self::Versioned => "versioned",
            Self::Unordered => "unordered",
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
    pub(in crate::redis) fn encode(&self) -> Vec<u8> {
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
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub shard: usize,
    pub key: Key,
}

/// A record as scripts give it: its last write's payload and version, its earlier writes, and its note.
pub(super) type RawRecord = (Bytes, u64, Vec<(Bytes, u64)>, String);

/// The writes to one key that the origin lacks.
pub struct Unflushed {
    /// The key as a JSON object, which any layout can read.
    pub parts: String,
    /// Those that no later one replaces, oldest first.
    earlier: Vec<VersionedWrite>,
    pub last: VersionedWrite,
    /// The last error or, once settled, the digest of what the origin stored. Empty if that is not known.
    pub note: String,
}

impl Unflushed {
    /// Oldest first.
    pub fn writes(&self) -> Vec<VersionedWrite> {
        self.earlier.iter().chain([&self.last]).cloned().collect()
    }

    pub(super) fn earlier_versions(&self) -> String {
        spell_versions(self.earlier.iter().map(|write| write.version))
    }
}

impl From<RawRecord> for Unflushed {
    fn from((payload, version, earlier, note): RawRecord) -> Self {
        let PendingWrite { parts, bytes } = PendingWrite::decode(&payload);
        let decode = |(payload, version)| VersionedWrite {
            version,
            bytes: PendingWrite::decode(&payload).bytes,
        };
        Self {
            parts,
            earlier: earlier.into_iter().map(decode).collect(),
            last: VersionedWrite { version, bytes },
            note,
        }
    }
}

/// A record that this node holds for a flush.
pub struct ClaimedWrite {
    pub place: Place,
    pub(super) holder: ClaimId,
    pub record: Unflushed,
}

/// One batch from a lane.
pub struct Taken {
    pub records: Vec<ClaimedWrite>,
    /// How many it has dealt with: these, and those that Redis no longer needs and has dropped.
    pub visited: u64,
    /// How many the lane has now, these included.
    pub total: u64,
}

/// What became of a [`ClaimedWrite`].
pub enum Report {
    /// With the digest of what the origin stored. It `evicts` an entry that is not the origin's whole row.
    Written {
        digest: String,
        evicts: bool,
    },
    /// The origin still agrees with it.
    Checked(String),
    /// Its cache no longer writes behind, or cannot read its key.
    Unneeded,
    Untried,
    /// The origin refused its batch.
    InBadBatch,
    /// With the error.
    Failed(String),
    Uncertain(String),
    /// The origin refuses it, but has taken the writes of these versions.
    Refused {
        why: String,
        landed: Vec<u64>,
    },
}

impl Report {
    pub fn may_have_landed(&self) -> bool {
        match self {
            Self::Written { .. } | Self::Uncertain(_) | Self::InBadBatch => true,
            Self::Refused { landed, .. } => !landed.is_empty(),
            Self::Checked(_) | Self::Unneeded | Self::Untried | Self::Failed(_) => false,
        }
    }

    pub fn evicts(&self) -> bool {
        matches!(self, Self::Written { evicts: true, .. })
    }

    pub(super) fn outcome_and_note(&self) -> (&str, &str) {
        match self {
            Self::Written { digest, .. } => ("written", digest),
            Self::Checked(digest) => ("checked", digest),
            Self::Unneeded => ("unneeded", ""),
            Self::Untried => ("untried", ""),
            Self::InBadBatch => ("in-bad-batch", ""),
            Self::Failed(why) => ("failed", why),
            Self::Uncertain(why) => ("uncertain", why),
            Self::Refused { why, .. } => ("refused", why),
        }
    }

    pub(super) fn landed_versions(&self, record: &Unflushed) -> String {
        match self {
            Self::Written { .. } => spell_versions(
                record.earlier.iter().chain([&record.last]).map(|write| write.version),
            ),
            Self::Refused { landed, .. } => spell_versions(landed.iter().copied()),
            _ => String::new(),
        }
    }
}

fn spell_versions(versions: impl Iterator<Item = u64>) -> String {
    Vec::from_iter(versions.map(|version| version.to_string())).join(" ")
}
