//! Changes, and their places in the log.

use std::fmt;
use std::str::FromStr;

use smallvec::SmallVec;

use super::Strength;

/// The log is one log for each shard, each with its own order. Stored data depends on this number.
pub const USUAL_SHARDS: usize = 16;
/// An entry in memory has one byte for its shard.
pub const MAX_SHARDS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Write,
    Invalidation(Strength),
}

impl Change {
    pub fn strength(self) -> Strength {
        match self {
            Self::Write => Strength::Hard,
            Self::Invalidation(strength) => strength,
        }
    }
}

/// A serial in each shard's log, or zero. As text: `3.61a2b7c0d41e9-12.61a2b7c0d4a03`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Position(SmallVec<[u64; USUAL_SHARDS]>);

impl Position {
    pub fn at(shard: usize, serial: u64) -> Self {
        let mut position = Self::default();
        position.advance(shard, serial);
        position
    }

    pub fn serial(&self, shard: usize) -> u64 {
        self.0.get(shard).copied().unwrap_or_default()
    }

    /// The shards that it has a serial in, each with that.
    pub fn serials(&self) -> impl Iterator<Item = (usize, u64)> {
        self.0.iter().copied().enumerate().filter(|&(_, serial)| serial > 0)
    }

    pub fn includes(&self, other: &Self) -> bool {
        other.serials().all(|(shard, serial)| self.serial(shard) >= serial)
    }

    pub fn advance(&mut self, shard: usize, serial: u64) {
        if serial > self.serial(shard) {
            self.0.resize(self.0.len().max(shard + 1), 0);
            self.0[shard] = serial;
        }
    }

    pub fn advance_to(&mut self, other: &Self) {
        other.serials().for_each(|(shard, serial)| self.advance(shard, serial));
    }
}

/// From each shard's serial, in order.
impl FromIterator<u64> for Position {
    fn from_iter<I: IntoIterator<Item = u64>>(serials: I) -> Self {
        let mut position = Self::default();
        serials.into_iter().enumerate().for_each(|(shard, serial)| position.advance(shard, serial));
        position
    }
}

impl fmt::Display for Position {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "0.{:x}", self.serial(0))?;
        let mut later = self.serials().filter(|&(shard, _)| shard > 0);
        later.try_for_each(|(shard, serial)| write!(formatter, "-{shard}.{serial:x}"))
    }
}

/// Several, joined by commas, are read as the position that includes them all.
impl FromStr for Position {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let mut position = Self::default();
        for pair in text.split(['-', ',']) {
            let (shard, serial) = pair.trim().split_once('.').ok_or(())?;
            let shard = shard.parse().ok().filter(|&shard| shard < MAX_SHARDS).ok_or(())?;
            position.advance(shard, u64::from_str_radix(serial, 16).map_err(drop)?);
        }
        Ok(position)
    }
}

/// Names one load, on every node. A remote loader holds it as its lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ClaimId(u128);

impl ClaimId {
    pub fn random() -> Self {
        Self(u128::from(random_u64()) << 64 | u128::from(random_u64()))
    }
}

/// Unlike `fastrand`, whose seed is only the time and thread, this differs between any two nodes.
pub fn random_u64() -> u64 {
    use std::hash::BuildHasher;
    std::hash::RandomState::new().hash_one(())
}

impl fmt::Display for ClaimId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{:032x}", self.0)
    }
}

impl FromStr for ClaimId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u128::from_str_radix(text, 16).map(Self)
    }
}
