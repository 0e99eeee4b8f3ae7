//! Some entries, as one object.

use std::io::{Read, Write};

use bytes::Bytes;

use crate::model::{BoxError, Entry, EntryId, Key, Life, Notes, Region, Timestamp};

/// Before compression. One entry may take a chunk past it.
const CHUNK_SIZE: usize = 1 << 20;

/// An entry whose value has not been checked yet.
pub struct Saved {
    pub key: Key,
    /// With no value.
    pub entry: Entry,
    pub bytes: Option<Bytes>,
}

/// For each entry: `KEY ID WRITTEN EXPIRES DEADLINE SIZE TAG… [NOTES]`, then its bytes, each ending in a
/// newline. A remembered absence has the size `-`.
#[derive(Default)]
pub struct Chunk {
    text: Vec<u8>,
    pub fingerprints: Vec<u32>,
}

pub fn fingerprint(key: &Key) -> u32 {
    xxhash_rust::xxh3::xxh3_64(key.as_str().as_bytes()) as u32
}

impl Chunk {
    pub fn add(
        &mut self,
        key: &Key,
        entry: &Life,
        tags: &[Region],
        notes: Option<&Notes>,
        bytes: Option<&[u8]>,
    ) {
        let size = bytes.map_or_else(|| "-".to_owned(), |bytes| bytes.len().to_string());
        _ = write!(
            self.text,
            "{key} {:x} {} {} {} {size}",
            entry.id.0,
            entry.written().0,
            entry.expires().0,
            entry.deadline().0
        );
        tags.iter().for_each(|tag| _ = write!(self.text, " {}", tag.as_str()));
        notes.inspect(|notes| _ = write!(self.text, " {}", notes.to_word()));
        self.text.push(b'\n');
        self.text.extend_from_slice(bytes.map_or(&[], |bytes| bytes));
        self.text.push(b'\n');
        self.fingerprints.push(fingerprint(key));
    }

    pub fn is_full(&self) -> bool {
        self.text.len() >= CHUNK_SIZE
    }

    pub(super) fn seal(&self) -> std::io::Result<Bytes> {
        seal(&self.text)
    }

    pub(super) fn open(object: &[u8], max_size: usize) -> Result<Vec<Saved>, BoxError> {
        let text = Bytes::from(unseal(object, max_size.saturating_add(4 * CHUNK_SIZE))?);
        let (mut entries, mut rest) = (Vec::new(), text);
        while !rest.is_empty() {
            entries.push(next_entry(&mut rest).ok_or("an entry in it cannot be read")?);
        }
        Ok(entries)
    }
}

fn next_entry(rest: &mut Bytes) -> Option<Saved> {
    let line = rest.split_to(rest.iter().position(|&byte| byte == b'\n')? + 1);
    let mut words = str::from_utf8(&line).ok()?.trim_end_matches('\n').split(' ');
    let (key, id) =
        (Key::from_encoded(words.next()?), EntryId(u64::from_str_radix(words.next()?, 16).ok()?));
    let mut time = || words.next()?.parse().ok().map(Timestamp);
    let (written, expires, deadline) = (time()?, time()?, time()?);
    let size = match words.next()? {
        "-" => None,
        size => Some(size.parse::<usize>().ok()?),
    };
    let mut entry = Entry::of_words(words, written, expires);
    entry.id = id;
    entry.set_deadline(deadline);
    let bytes = (rest.get(size.unwrap_or(0)) == Some(&b'\n'))
        .then(|| rest.split_to(size.unwrap_or(0) + 1))?;
    Some(Saved { key, entry, bytes: size.map(|size| bytes.slice(..size)) })
}

/// Every object is one Zstandard frame with its checksum, which `zstd -d` reads.
pub(super) fn seal(text: &[u8]) -> std::io::Result<Bytes> {
    let mut encoder = zstd::Encoder::new(Vec::new(), 1)?;
    encoder.include_checksum(true)?;
    encoder.write_all(text)?;
    encoder.finish().map(Bytes::from)
}

pub(super) fn unseal(object: &[u8], max_size: usize) -> Result<Vec<u8>, BoxError> {
    let mut text = Vec::new();
    zstd::Decoder::new(object)?.take((max_size as u64).saturating_add(1)).read_to_end(&mut text)?;
    match text.len() {
        0 => Err("it is empty".into()),
        size if size > max_size => Err("it is larger than the limits allow".into()),
        _ => Ok(text),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chunk_of_the_first_format_is_read_and_a_damaged_one_is_not() {
        let object = seal(b"3:en 2a 1000 9000 5000 3 tag:a\nx\ny\n 2b 1 2 2 -\n\n").unwrap();
        let [Saved { key, entry, bytes }, absence] = &Chunk::open(&object, 10).unwrap()[..] else {
            panic!()
        };
        assert_eq!(
            (key.as_str(), entry.id.0, entry.deadline().0, bytes),
            ("3:en", 42, 5000, &Some("x\ny".into()))
        );
        assert_eq!(
            (&*entry.tags, absence.key.as_str(), &absence.bytes),
            (&[Region::tag("a")][..], "", &None)
        );
        assert!((0..object.len()).all(|length| Chunk::open(&object[..length], 10).is_err()));
    }
}
