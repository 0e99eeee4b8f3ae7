//! How far a feed has been followed, as it is kept in Redis.

use pgwire_replication::Lsn;

use super::snapshot::Snapshot;

/// A place in the log that triggers write.
pub struct LogCursor {
    pub fingerprint: String,
    /// How often the log had been pruned.
    pub prunings: u64,
    pub seen: Snapshot,
}

impl LogCursor {
    pub fn parse(text: &str) -> Option<Self> {
        let [fingerprint, prunings, seen] = Vec::from_iter(text.split(' ')).try_into().ok()?;
        Some(Self {
            fingerprint: fingerprint.to_owned(),
            prunings: prunings.parse().ok()?,
            seen: Snapshot::parse(seen)?,
        })
    }
}

/// A place in one slot, for the table as it was.
pub struct SlotCursor {
    pub fingerprint: String,
    pub slot: String,
    pub place: Lsn,
}

impl SlotCursor {
    pub fn parse(text: &str) -> Option<Self> {
        let [fingerprint, slot, place] = Vec::from_iter(text.split(' ')).try_into().ok()?;
        Some(Self {
            fingerprint: fingerprint.to_owned(),
            slot: slot.to_owned(),
            place: Lsn::parse(place).ok()?,
        })
    }

    pub fn spell(&self) -> String {
        format!("{} {} {}", self.fingerprint, self.slot, self.place.to_pg_string())
    }
}
