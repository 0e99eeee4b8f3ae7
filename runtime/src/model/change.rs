//! Changes, and their places in the log.

use std::fmt;
use std::str::FromStr;

use super::Strength;

/// The log is this many logs, each with its own order. Stored data depends on the number.
pub const SHARDS: usize = 16;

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
pub struct Position(pub [u64; SHARDS]);

impl Position {
    pub fn at(shard: usize, serial: u64) -> Self {
        let mut position = Self::default();
        position.0[shard] = serial;
        position
    }

    pub fn includes(&self, other: &Self) -> bool {
        self.0.iter().zip(other.0).all(|(&own, other)| own >= other)
    }

    pub fn advance_to(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(own, other)| *own = other.max(*own));
    }
}

impl fmt::Display for Position {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "0.{:x}", self.0[0])?;
        let mut later = self.0.iter().enumerate().skip(1).filter(|&(_, &serial)| serial > 0);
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
            let own = position.0.get_mut(shard.parse::<usize>().map_err(drop)?).ok_or(())?;
            *own = u64::from_str_radix(serial, 16).map_err(drop)?.max(*own);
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
