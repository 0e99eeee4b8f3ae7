//! Finding a row in memory by a unique index.

use super::Tiers;
use super::lookup::Finding;
use crate::engine::rules::Wanted;
use crate::model::{Key, Rows};

/// What memory knows of an alias.
pub enum Search {
    /// Its one row, or that it has none.
    Known(Finding<Rows>),
    Unknown,
    /// Several rows have it.
    Duplicate,
}

impl Search {
    pub fn of(tiers: &Tiers, alias: &Key, wanted: Wanted) -> Self {
        let now = tiers.rules.now();
        let find = |key: &Key| {
            tiers
                .in_memory(key, now)
                .filter(|found| tiers.rules.accepts(wanted, found, found.notes(), now))
        };
        // Asked first: a row that takes the alias is a hole until it is among the holders.
        let whole =
            tiers.preloaded(alias, now).filter(|mark| tiers.memory.has_no_holes(&mark.cached));
        let listed = tiers.memory.holders(alias);
        let mut holders = listed
            .iter()
            .filter_map(|key| Some((key, find(key).filter(|found| found.has_alias(alias))?)));
        let (key, found) = match (holders.next(), holders.next(), whole) {
            (Some(_), Some(_), _) => return Self::Duplicate,
            (Some((key, found)), None, _) => {
                let content =
                    Vec::from_iter(found.value().map(|value| (key.clone(), value))).into();
                return Self::Known(Finding { key: key.clone(), found, content });
            }
            (None, _, Some(mark)) if listed.is_empty() => (alias.list_key(&tiers.rules.spec), mark),
            // Any change since may have given a row the alias.
            (None, _, _) => match find(alias) {
                Some(absence)
                    if tiers.memory.is_unchanged_since(&absence.cached)
                        && tiers.vouches_for(alias, absence.trust().as_of, now) =>
                {
                    (alias.clone(), absence)
                }
                _ => return Self::Unknown,
            },
        };
        Self::Known(Finding { key, found, content: Rows::default() })
    }

    pub fn known(self) -> Option<Finding<Rows>> {
        match self {
            Self::Known(finding) => Some(finding),
            Self::Unknown | Self::Duplicate => None,
        }
    }
}
