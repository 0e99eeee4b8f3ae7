//! Which transactions a read can see.

/// As `pg_current_snapshot` spells it: `XMIN:XMAX:RUNNING,…`.
#[derive(Clone, PartialEq)]
pub struct Snapshot {
    pub xmin: u64,
    /// No transaction from this one on had ended.
    pub xmax: u64,
    pub running: Vec<u64>,
}

impl Snapshot {
    pub fn parse(text: &str) -> Option<Self> {
        let [xmin, xmax, running] = Vec::from_iter(text.split(':')).try_into().ok()?;
        let running =
            running.split_terminator(',').map(|id| id.parse().ok()).collect::<Option<_>>()?;
        Some(Self { xmin: xmin.parse().ok()?, xmax: xmax.parse().ok()?, running })
    }

    /// For a recent transaction, of whose id only the low half is known.
    pub fn shows(&self, id: u32) -> bool {
        (id.wrapping_sub(self.xmax as u32) as i32) < 0
            && self.running.iter().all(|&running| running as u32 != id)
    }

    pub fn running_ids(&self) -> String {
        Vec::from_iter(self.running.iter().map(u64::to_string)).join(",")
    }
}

impl std::fmt::Display for Snapshot {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "{}:{}:{}", self.xmin, self.xmax, self.running_ids())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transaction_shows_once_it_has_ended_even_where_ids_wrap_around() {
        let snapshot = Snapshot::parse("4294967290:4294967300:4294967290,4294967299").unwrap();
        assert_eq!(
            [u32::MAX - 5, u32::MAX, 3, 4, 9].map(|id| snapshot.shows(id)),
            [false, true, false, false, false]
        );
        assert_eq!(Snapshot::parse("7:7:").unwrap().to_string(), "7:7:");
    }
}
