//! Invalidations of regions, noted until a sweep has removed what they cover.

use foldhash::HashMap;

use crate::model::{Region, Strength};

/// A moment in one cache's order of events.
pub type Stamp = u64;

/// When each region was last invalidated.
#[derive(Default)]
pub struct Cutoffs {
    by_region: HashMap<Region, Cutoff>,
    last_of_any_tag: Stamp,
}

/// One region's last invalidations.
#[derive(Default)]
struct Cutoff {
    hard: Stamp,
    /// Of either strength.
    last: Stamp,
}

impl Cutoffs {
    pub fn note(&mut self, region: &Region, strength: Strength, stamp: Stamp) {
        if region.is_tag() {
            self.last_of_any_tag = stamp;
        }
        let cutoff = self.by_region.entry(region.clone()).or_default();
        cutoff.last = stamp;
        if strength == Strength::Hard {
            cutoff.hard = stamp;
        }
    }

    /// The strongest invalidation of any of these regions since `stamp`.
    pub fn since<'a>(
        &self,
        stamp: Stamp,
        regions: impl IntoIterator<Item = &'a Region>,
    ) -> Option<Strength> {
        let cutoffs = regions.into_iter().filter_map(|region| self.by_region.get(region));
        let later = cutoffs.filter(|cutoff| cutoff.last > stamp);
        later.map(|cutoff| if cutoff.hard > stamp { Strength::Hard } else { Strength::Soft }).max()
    }

    pub fn any_tag_since(&self, stamp: Stamp) -> bool {
        self.last_of_any_tag > stamp
    }

    pub fn forget_through(&mut self, stamp: Stamp) {
        self.by_region.retain(|_, cutoff| cutoff.last > stamp);
        self.by_region.shrink_to(self.by_region.len() * 2);
    }
}
