//! What has been written or invalidated, and so must not come back from a snapshot.

use std::fmt::Write;

use foldhash::HashMap;

use crate::model::{CacheSpec, Entry, EntryId, Key, Region, Selection, Skew, Timestamp};

/// Past this, all that is remembered is that everything may have changed.
const MAX_CHANGES: usize = 1_000_000;

/// For each selection, its last change, and the entry that this wrote.
#[derive(Default)]
pub struct Outdated(HashMap<Selection, (Timestamp, Option<EntryId>)>);

impl Outdated {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn note(&mut self, selection: Selection, time: Timestamp, wrote: Option<EntryId>) {
        if self.0.len() >= MAX_CHANGES {
            let last = self.0.values().fold(time, |last, &(time, _)| last.max(time));
            self.0 = HashMap::from_iter([(Selection::all(), (last, None))]);
        }
        let change = self.0.entry(selection).or_insert((time, wrote));
        if change.0 <= time {
            *change = (time, wrote);
        }
    }

    pub fn add(&mut self, later: Self) {
        if self.is_empty() {
            *self = later;
            return;
        }
        later
            .0
            .into_iter()
            .for_each(|(selection, (time, wrote))| self.note(selection, time, wrote));
    }

    /// For an entry of a snapshot that `began` at that time. Either test would do if all clocks agreed.
    pub fn covers(
        &self,
        cache: &CacheSpec,
        key: &Key,
        entry: &Entry,
        skew: Skew,
        began: Timestamp,
    ) -> bool {
        if self.is_empty() {
            return false;
        }
        let regions = Region::around(cache, key).into_iter().chain(entry.tags.iter().cloned());
        let selections = regions.map(Selection::Region).chain([Selection::Entry(key.clone())]);
        let mut changes = selections.filter_map(|selection| self.0.get(&selection));
        changes.any(|&(time, wrote)| {
            wrote != Some(entry.id) && (time >= skew.outward(entry.written()) || time > began)
        })
    }

    /// A line with the layout, then for each change `TIME ID|- entry|region TEXT`.
    pub(super) fn encode(&self, layout: &str) -> String {
        let mut text = format!("{layout}\n");
        for (selection, (time, wrote)) in &self.0 {
            let wrote = wrote.map_or_else(|| "-".to_owned(), |id| format!("{:x}", id.0));
            _ = match selection {
                Selection::Entry(key) => writeln!(text, "{} {wrote} entry {key}", time.0),
                Selection::Region(region) => {
                    writeln!(text, "{} {wrote} region {}", time.0, region.as_str())
                }
            };
        }
        text
    }

    /// A change under another layout may be to any key of this one.
    pub(super) fn decode(text: &str, layout: &str) -> Option<Self> {
        let (mut lines, mut outdated) = (text.lines(), Self::default());
        let is_same_layout = lines.next()? == layout;
        for line in lines {
            let [time, wrote, kind, text] = line.split(' ').collect::<Vec<_>>().try_into().ok()?;
            let (time, wrote) =
                (Timestamp(time.parse().ok()?), u64::from_str_radix(wrote, 16).ok().map(EntryId));
            match kind {
                "entry" if is_same_layout => {
                    outdated.note(Selection::Entry(Key::from_encoded(text)), time, wrote)
                }
                "region" if is_same_layout => {
                    outdated.note(Selection::Region(Region::from_encoded(text)), time, None)
                }
                _ => outdated.note(Selection::all(), time, None),
            }
        }
        Some(outdated)
    }
}
