//! Telling whether Redis may have lost a write, without asking about that write.

/// A stretch of time in which Redis has lost none of one shard's records.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Epoch {
    /// When it began, on the scale of versions.
    since: u64,
    /// Without them, it is not known when they went.
    has_records: bool,
}

/// As scripts give it.
pub(super) type RawEpoch = (u64, bool);

impl Epoch {
    /// What is known of a write that Redis has just taken.
    pub fn of_write(version: u64) -> Self {
        Self { since: version, has_records: true }
    }

    /// Whether Redis has lost nothing between this and `now`.
    pub fn lasts_to(self, now: Self) -> bool {
        self.has_records == now.has_records && self.since >= now.since
    }
}

impl From<RawEpoch> for Epoch {
    fn from((since, has_records): RawEpoch) -> Self {
        Self { since, has_records }
    }
}
