//! Moments in time. A policy has no clock: the host tells a hook the time.

use std::fmt;
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::time::{Duration, SystemTime};

/// A moment, to the millisecond. As text it is RFC 3339 in UTC, such as `2026-03-01T12:00:00Z`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(u64);

impl Time {
    /// This many milliseconds after the start of 1970.
    pub const fn from_unix_millis(millis: u64) -> Self {
        Self(millis)
    }

    /// This many seconds after the start of 1970.
    pub const fn from_unix_seconds(seconds: u64) -> Self {
        Self(seconds.saturating_mul(1000))
    }

    /// The milliseconds since the start of 1970.
    pub const fn unix_millis(self) -> u64 {
        self.0
    }

    /// The whole seconds since the start of 1970.
    pub const fn unix_seconds(self) -> u64 {
        self.0 / 1000
    }

    /// How long after `earlier` it is, or zero.
    pub const fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }

    /// The next whole multiple of `period`. With `days(1)`, that is midnight in UTC.
    #[must_use]
    pub fn next_multiple_of(self, period: Duration) -> Self {
        let period = whole_millis(period).max(1);
        Self((self.0 / period).saturating_add(1).saturating_mul(period))
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(whole_millis(duration)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(whole_millis(duration)))
    }
}

/// It also takes an offset, as in `2026-03-01T13:00:00+01:00`.
impl FromStr for Time {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let (local, zone) =
                text.split_at(text.get(19..)?.find(['+', '-']).map_or(text.len(), |at| at + 19));
            let since = humantime::parse_rfc3339_weak(local)
                .ok()?
                .duration_since(SystemTime::UNIX_EPOCH)
                .ok()?;
            let time = Self(whole_millis(since));
            let Some((sign, offset)) = zone.split_at_checked(1) else { return Some(time) };
            let (hours, minutes) = offset.split_once(':')?;
            let offset = crate::hours(hours.parse::<u8>().ok()?.into())
                + crate::minutes(minutes.parse::<u8>().ok()?.into());
            Some(if sign == "+" { time - offset } else { time + offset })
        };
        parse().ok_or_else(|| format!("`{text}` is not a time such as 2026-03-01T12:00:00Z"))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        const END_OF_9999: u64 = 253_402_300_799_000;
        let time = SystemTime::UNIX_EPOCH + Duration::from_millis(self.0.min(END_OF_9999));
        humantime::format_rfc3339_seconds(time).fmt(formatter)
    }
}

pub(crate) fn whole_millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_read_in_any_zone() {
        for text in
            ["2026-03-01T23:30:00Z", "2026-03-02T01:00:00.000+01:30", "2026-03-01 18:30:00-05:00"]
        {
            let midnight = text.parse::<Time>().unwrap().next_multiple_of(crate::days(1));
            assert_eq!((midnight - crate::minutes(30)).to_string(), "2026-03-01T23:30:00Z");
            assert_eq!(text.parse::<Time>().unwrap().to_string(), "2026-03-01T23:30:00Z");
        }
        assert!("tomorrow".parse::<Time>().is_err());
    }
}
