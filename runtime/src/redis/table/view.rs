//! Judging an entry by its shard's cut-offs, as `cut_since` in `entries.lua` does.

use foldhash::HashMap;

use crate::model::{Region, Strength};
use crate::redis::record::stamp_and_regions;

/// The serials of a region's last hard invalidation, and of its last of either strength.
#[derive(Clone, Copy, Default)]
pub struct Cutoff {
    hard: u64,
    last: u64,
}

impl Cutoff {
    /// One that cannot be read covers everything.
    pub fn parse(stored: &str) -> Self {
        let parse = |(hard, last): (&str, &str)| {
            Some(Self { hard: hard.parse().ok()?, last: last.parse().ok()? })
        };
        stored.split_once(' ').and_then(parse).unwrap_or(Self { hard: u64::MAX, last: u64::MAX })
    }
}

/// What a shard's `state` had for some of a table's regions, at the instant of a read.
pub struct View<'a> {
    pub floor: u64,
    pub cutoffs: HashMap<&'a str, Cutoff>,
}

/// What the cut-offs make of an entry.
#[derive(Debug, PartialEq)]
pub enum Judgement {
    /// The strongest invalidation since it was stored.
    Cut(Option<Strength>),
    /// These regions have to be asked about too.
    Needs(Vec<Region>),
}

impl View<'_> {
    pub fn judge(&self, line: &str) -> Judgement {
        let Some((stamp, regions)) =
            stamp_and_regions(line).filter(|&(stamp, _)| stamp >= self.floor)
        else {
            return Judgement::Cut(Some(Strength::Hard));
        };
        let is_no_tag_cut = self.cutoffs.get(Region::ANY_TAG).is_some_and(|any| any.last <= stamp);
        let (mut cut, mut unknown) = (None, Vec::new());
        for region in regions {
            match self.cutoffs.get(region) {
                Some(cutoff) if cutoff.hard > stamp => return Judgement::Cut(Some(Strength::Hard)),
                Some(cutoff) if cutoff.last > stamp => cut = Some(Strength::Soft),
                Some(_) => {}
                None if is_no_tag_cut && region.starts_with("tag:") => {}
                None => unknown.push(Region::from_encoded(region)),
            }
        }
        if unknown.is_empty() { Judgement::Cut(cut) } else { Judgement::Needs(unknown) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entrys_own_tags_matter_only_once_any_tag_is_cut_off_after_it() {
        let cutoffs = [
            ("all", Cutoff { hard: 20, last: 30 }),
            (Region::ANY_TAG, Cutoff { hard: 40, last: 40 }),
        ];
        let view = View { floor: 10, cutoffs: cutoffs.into_iter().collect() };
        let judge = |stamp, regions| view.judge(&format!("{stamp} live value 2a 1 2 2 {regions}"));
        assert_eq!(judge(9, "keys:1"), Judgement::Cut(Some(Strength::Hard)));
        assert_eq!(judge(19, "all tag:a"), Judgement::Cut(Some(Strength::Hard)));
        assert_eq!(judge(20, "all note:cost=1"), Judgement::Cut(Some(Strength::Soft)));
        assert_eq!(judge(39, "all tag:a"), Judgement::Needs(vec![Region::tag("a")]));
        assert_eq!(judge(40, "all tag:a"), Judgement::Cut(None));
        assert_eq!(view.judge("junk"), Judgement::Cut(Some(Strength::Hard)));
    }
}
