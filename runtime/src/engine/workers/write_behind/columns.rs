//! Writes to a table that name only some of its columns. Merging them by key must lose none.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde_json::value::RawValue;

use super::Flusher;
use crate::redis::ClaimedWrite;

type Row<'a> = BTreeMap<String, &'a RawValue>;

fn parse(bytes: &Bytes) -> Option<Row<'_>> {
    serde_json::from_slice(bytes).ok()
}

impl Flusher {
    fn keeps_other_columns(&self) -> bool {
        self.origin
            .as_ref()
            .and_then(|origin| origin.writer())
            .is_some_and(|writer| writer.keeps_other_columns())
    }

    /// Whether the origin's row has columns, besides its key, that the written one left out.
    pub fn is_fragment(&self, written: Option<&Bytes>, stored: Option<&Bytes>) -> bool {
        let rows = written
            .zip(stored)
            .filter(|_| self.keeps_other_columns())
            .and_then(|(written, stored)| parse(written).zip(parse(stored)));
        let is_part = |name: &String| self.rules.spec.parts.iter().any(|part| part.name == *name);
        rows.is_some_and(|(written, stored)| {
            stored.keys().any(|name| !written.contains_key(name) && !is_part(name))
        })
    }
}

/// What the origin is to be sent for a record: perhaps a deletion first, then the merged row.
pub fn changes_of(record: &ClaimedWrite) -> impl Iterator<Item = Option<Bytes>> {
    let deletion = record.earlier.iter().any(|owed| owed.bytes.is_none()).then_some(None);
    let mut merged = record.owed.bytes.clone();
    if let Some(last) =
        record.owed.bytes.as_ref().filter(|_| !record.earlier.is_empty()).and_then(parse)
    {
        let earlier = record.earlier.iter().filter_map(|owed| parse(owed.bytes.as_ref()?));
        let mut row = Row::new();
        row.extend(earlier.flatten().chain(last));
        merged = serde_json::to_vec(&row).map(Bytes::from).ok().or(merged);
    }
    deletion.into_iter().chain([merged])
}
