//! Calendar dates.

use std::fmt;
use std::str::FromStr;

/// A day that the calendar has, as `2026-03-01`, `2026-3-1` or `20260301`. It is stored in the first form.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Date {
    year: u16,
    month: u8,
    day: u8,
}

impl Date {
    /// None if there is no such day, or the year is past 9999.
    pub fn new(year: u16, month: u8, day: u8) -> Option<Self> {
        let is_leap =
            year.is_multiple_of(4) && (!year.is_multiple_of(100) || year.is_multiple_of(400));
        let days = match month {
            2 => 28 + u8::from(is_leap),
            4 | 6 | 9 | 11 => 30,
            1..=12 => 31,
            _ => 0,
        };
        (year <= 9999 && (1..=days).contains(&day)).then_some(Self { year, month, day })
    }

    /// The year, the month from 1, and the day from 1.
    pub fn parts(self) -> (u16, u8, u8) {
        (self.year, self.month, self.day)
    }
}

impl FromStr for Date {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let (year, month, day) = match Vec::from_iter(text.split('-'))[..] {
                [all] if all.len() == 8 => (all.get(..4)?, all.get(4..6)?, all.get(6..)?),
                [year, month, day] if year.len() == 4 => (year, month, day),
                _ => return None,
            };
            Self::new(year.parse().ok()?, month.parse().ok()?, day.parse().ok()?)
                .filter(|_| !text.contains('+'))
        };
        parse().ok_or_else(|| format!("`{text}` is not a date, such as 2026-03-01"))
    }
}

impl fmt::Display for Date {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{:04}-{:02}-{:02}", self.year, self.month, self.day)
    }
}
