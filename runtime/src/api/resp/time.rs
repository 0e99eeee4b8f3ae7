//! The times that commands give and answer with.

use std::time::Duration;

use super::arguments::integer;
use super::refusal::Refusal;
use crate::model::{LONGEST, Skew, Timestamp};

/// How a command counts time.
#[derive(Clone, Copy, PartialEq)]
pub struct Scale {
    unit_ms: i64,
    is_from_epoch: bool,
}

pub const EX: Scale = Scale { unit_ms: 1000, is_from_epoch: false };
pub const PX: Scale = Scale { unit_ms: 1, is_from_epoch: false };
pub const EXAT: Scale = Scale { unit_ms: 1000, is_from_epoch: true };
pub const PXAT: Scale = Scale { unit_ms: 1, is_from_epoch: true };

/// When a value is to expire.
#[derive(Clone, Copy)]
pub enum Expiry {
    After(Duration),
    /// On the clock that all nodes share.
    At(Timestamp),
}

impl Scale {
    pub fn named(option: &str) -> Option<Self> {
        let all = [("EX", EX), ("PX", PX), ("EXAT", EXAT), ("PXAT", PXAT)];
        all.into_iter().find(|(name, _)| *name == option).map(|(_, scale)| scale)
    }

    /// A count that is below `least`, or overflows, is refused in the command's name.
    pub fn read(
        self,
        count: &[u8],
        least: i64,
        now: Timestamp,
        command: &str,
    ) -> Result<Expiry, Refusal> {
        let base = if self.is_from_epoch { 0 } else { now.0 as i64 };
        let millis = Some(integer::<i64>(count)?)
            .filter(|&count| count >= least)
            .and_then(|count| count.checked_mul(self.unit_ms))
            .filter(|millis| millis.checked_add(base).is_some())
            .ok_or_else(|| Refusal::new(format!("invalid expire time in '{command}' command")))?;
        let millis = millis.max(0).unsigned_abs();
        Ok(match self.is_from_epoch {
            true => Expiry::At(Timestamp(millis).min(now + LONGEST)),
            false => Expiry::After(Duration::from_millis(millis).min(LONGEST)),
        })
    }

    /// -2 with no value, and -1 for one that does not expire.
    pub fn tell(self, end: Option<Timestamp>, now: Timestamp, skew: Skew) -> i64 {
        let millis = match end {
            None => return -2,
            Some(Timestamp::NEVER) => return -1,
            Some(end) if self.is_from_epoch => skew.outward(end).0,
            Some(end) => end.0.saturating_sub(now.0),
        };
        (millis as i64 + self.unit_ms / 2) / self.unit_ms
    }
}

impl Expiry {
    /// On this node's clock.
    pub fn moment(self, now: Timestamp, skew: Skew) -> Timestamp {
        match self {
            Self::After(time) => now + time,
            Self::At(time) => skew.inward(time),
        }
    }
}
