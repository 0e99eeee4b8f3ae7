//! Invalidations of regions, noted until a sweep has removed what they cover.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::overhead::Charge;

use crate::model::{Region, Strength};

/// A moment in one cache's order of events.
pub type Stamp = u64;

/// What a cut-off costs in both collections, besides its text.
const OVERHEAD: usize = 128;
const FORGOTTEN_PER_STEP: usize = 4096;

/// When each region was last invalidated.
pub struct Cutoffs {
    by_region: HashMap<Region, Cutoff>,
    /// Each region once, with a stamp that is no later than its last. The oldest are in front.
    to_forget: VecDeque<(Stamp, Region)>,
    last_of_any_tag: Stamp,
    charge: Charge,
}

/// One region's last invalidations.
#[derive(Default)]
struct Cutoff {
    hard: Stamp,
    /// Of either strength.
    last: Stamp,
}

impl Cutoffs {
    pub fn new(charge: Charge) -> Self {
        Self {
            by_region: HashMap::default(),
            to_forget: VecDeque::new(),
            last_of_any_tag: 0,
            charge,
        }
    }

    /// In bytes.
    pub fn size(&self) -> usize {
        self.charge.bytes()
    }

    pub fn note(&mut self, region: &Region, strength: Strength, stamp: Stamp) {
        if region.is_tag() {
            self.last_of_any_tag = stamp;
        }
        let cutoff = self.by_region.entry(region.clone()).or_default();
        if std::mem::replace(&mut cutoff.last, stamp) == 0 {
            self.to_forget.push_back((stamp, region.clone()));
            self.charge.set(self.charge.bytes() + size_of_cutoff(region));
        }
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

    /// Forgets some of those up to `horizon`. Returns whether there may be more.
    pub fn forget_some(&mut self, horizon: Stamp) -> bool {
        for _ in 0..FORGOTTEN_PER_STEP {
            let Some((_, region)) = self.to_forget.pop_front_if(|(stamp, _)| *stamp <= horizon)
            else {
                self.by_region.shrink_to(self.by_region.len() * 2);
                self.to_forget.shrink_to(self.to_forget.len() * 2);
                return false;
            };
            match self.by_region.get(&region).map(|cutoff| cutoff.last) {
                Some(last) if last > horizon => self.to_forget.push_back((last, region)),
                _ => {
                    self.by_region.remove(&region);
                    self.charge.set(self.charge.bytes() - size_of_cutoff(&region));
                }
            }
        }
        true
    }
}

fn size_of_cutoff(region: &Region) -> usize {
    2 * region.as_str().len() + OVERHEAD
}
