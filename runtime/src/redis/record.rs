//! An entry as Redis holds it: a line of meta data, and the value by itself.

use std::fmt::Write;

use bytes::Bytes;

use crate::model::{Entry, EntryId, Region, Skew, Timestamp};

const USUAL_LINE_SIZE: usize = 128;

/// An entry whose value has not been checked yet. Another program may have changed it.
pub struct Record {
    /// With no value.
    pub entry: Entry,
    /// None remembers that the origin has no value.
    pub bytes: Option<Bytes>,
}

/// `live|soft value|absent ID WRITTEN EXPIRES DEADLINE REGION... [NOTES]`. The script puts the stamp before it.
pub fn format_meta(entry: &Entry, regions: &[Region], skew: Skew) -> String {
    let kind = if entry.value.is_some() { "value" } else { "absent" };
    let [written, expires, deadline] =
        [entry.written(), entry.expires(), entry.deadline()].map(|time| skew.outward(time).0);
    let id = entry.id.0;
    let mut line = String::with_capacity(USUAL_LINE_SIZE);
    _ = write!(line, "live {kind} {id:x} {written} {expires} {deadline}");
    let line =
        regions.iter().chain(&entry.tags).fold(line, |line, region| line + " " + region.as_str());
    entry.notes.iter().fold(line, |line, notes| line + " " + &notes.to_word())
}

/// What a line is judged by.
pub fn stamp_and_regions(line: &str) -> Option<(u64, impl Iterator<Item = &str>)> {
    let mut words = line.split(' ');
    let stamp = words.next()?.parse().ok()?;
    Some((stamp, words.skip(6).filter(|word| !word.starts_with("note:"))))
}

pub fn list<'a>(regions: impl IntoIterator<Item = &'a Region>) -> String {
    regions.into_iter().map(Region::as_str).collect::<Vec<_>>().join(" ")
}

impl Record {
    pub fn parse(meta: &[u8], bytes: Bytes, skew: Skew) -> Option<Self> {
        let mut words = str::from_utf8(meta).ok()?.split(' ').skip(1);
        let (freshness, kind, id) = (words.next()?, words.next()?, words.next()?);
        let mut time = || words.next()?.parse().ok().map(|time| skew.inward(Timestamp(time)));
        let (written, expires, deadline) = (time()?, time()?, time()?);
        let mut entry = Entry::of_words(words, written, expires);
        entry.id = EntryId(u64::from_str_radix(id, 16).ok()?);
        entry.set_deadline(deadline);
        if freshness != "live" {
            entry.soft_invalidate();
        }
        Some(Self { entry, bytes: (kind == "value").then_some(bytes) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_of_the_first_format_is_read() {
        let line = b"1797836400000001 soft value 2a 1000 9000 5000 all keys:3:* tag:brand%3A4";
        let Record { entry, bytes } = Record::parse(line, "7".into(), Skew::default()).unwrap();
        assert_eq!(
            (entry.id.0, entry.written().0, entry.expires().0, entry.deadline().0),
            (42, 1000, 9000, 5000)
        );
        assert_eq!((&*entry.tags, bytes), (&[Region::tag("brand:4")][..], Some("7".into())));
        assert!(entry.is_soft_invalidated());
        assert!(Record::parse(b"1 live value 2a 1000", Bytes::new(), Skew::default()).is_none());
    }
}
