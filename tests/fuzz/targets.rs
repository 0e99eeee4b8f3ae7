//! No input may panic, and what is accepted must read back the same.

use bytes::Bytes;

use crate::changes::Outdated;
use crate::chunk::{self, Chunk};
use crate::frame::Parser;
use crate::glob::Glob;
use crate::model::*;
use crate::record::{Record, format_meta};

fn spec() -> CacheSpec {
    let part = |name: &str, kind, role| PartSpec {
        name: name.to_owned(),
        kind,
        role,
        nullable: true,
        normalized: false,
    };
    let parts = vec![
        part("a", PartKind::Text, Role::Partition),
        part("n", PartKind::Integer { min: i64::MIN, max: u64::MAX }, Role::Matchable),
        part("b", PartKind::Boolean, Role::Plain),
        part("z", PartKind::Text, Role::Matchable),
    ];
    CacheSpec { plan: Plan::Indexed, ..CacheSpec::of_parts(parts) }
}

fn read_key(spec: &CacheSpec, text: &str) -> Option<Key> {
    let given = Spelling::split(text).1.parts(&spec.parts).ok()?;
    Some(Key::encode(&spec.bind_key(given, &Limits::default()).ok()?))
}

/// What the engine does with a key that it has read from a store.
fn use_stored_key(spec: &CacheSpec, key: &Key) {
    _ = (
        spec.key_as_json(key),
        spec.spell(key),
        key.list_key(spec),
        key.natural_order(),
        key.partition_region(spec),
    );
    Region::around(spec, key).iter().for_each(|region| _ = spec.region_as_json(region));
}

pub fn keys(data: &[u8]) {
    let (Ok(text), spec) = (text::decode(data), spec()) else { return };
    use_stored_key(&spec, &Key::from_encoded(&text));
    _ = text
        .parse::<Position>()
        .inspect(|position| assert_eq!(position.to_string().parse().as_ref(), Ok(position)));
    if let Some(key) = read_key(&spec, &text) {
        assert!(!key.is_auxiliary());
        assert_eq!(Key::encode(&key.decode(spec.parts.len())), key);
        assert_eq!(read_key(&spec, &spec.spell(&key)), Some(key));
    }
}

pub fn frames(data: &[u8]) {
    let Some((&step, input)) = data.split_first() else { return };
    let limits = Limits {
        max_key_size: 8,
        max_value_size: 64,
        max_batch_keys: 4,
        max_batch_size: 256,
        ..Limits::default()
    };
    let read = |step: usize| {
        let mut parser = Parser::default();
        for end in (0..input.len()).step_by(step).chain([input.len()]) {
            match parser.advance(&input[..end], &limits) {
                Ok(false) => {}
                Ok(true) => {
                    return Ok(Some((
                        parser.end,
                        Vec::from_iter(parser.arguments.iter().map(|range| &input[range.clone()])),
                    )));
                }
                Err(bad) => return Err(bad.to_string()),
            }
        }
        Ok(None)
    };
    let whole = read(usize::MAX);
    assert_eq!(read(usize::from(step) + 1), whole);
    if let Ok(Some((_, arguments))) = whole
        && let [pattern, text] = &arguments[..]
    {
        let glob = Glob::new(pattern);
        assert!(!glob.matches(text) || glob.may_begin_with(text));
    }
}

pub fn entries(data: &[u8]) {
    let (bytes, spec) = (Bytes::copy_from_slice(data), spec());
    if let Some(Record { entry, .. }) = Record::parse(data, Bytes::new(), Skew::default()) {
        let line = format_meta(&entry, &[Region::all()], Skew::default());
        let again =
            Record::parse(format!("0 {line}").as_bytes(), Bytes::new(), Skew::default()).unwrap();
        assert_eq!(format_meta(&again.entry, &[Region::all()], Skew::default()), line);
    }
    if let Some(rows) = decode_list(&bytes) {
        let values =
            Vec::from_iter(rows.iter().map(|(key, bytes)| (key.clone(), Value::new(bytes))));
        assert_eq!(decode_list(&encode_list(&values).into()).as_ref(), Some(&rows));
        rows.iter().for_each(|(key, _)| use_stored_key(&spec, key));
    }
    if let Ok(value) =
        (CacheSpec { value_kind: ValueKind::Json, ..spec }).check_value(data, &Limits::default())
    {
        serde_json::from_slice::<serde::de::IgnoredAny>(&value.bytes).unwrap();
    }
}

pub fn snapshots(data: &[u8]) {
    _ = Chunk::open(data, 1024);
    // The fuzzer cannot guess a checksum, so the input is also tried as what a sound frame holds.
    if let Ok(entries) = Chunk::open(&chunk::seal(data).unwrap(), 1024) {
        let mut again = Chunk::default();
        for saved in &entries {
            use_stored_key(&spec(), &saved.key);
            again.add(
                &saved.key,
                &saved.entry,
                &saved.entry.tags,
                saved.entry.notes.as_deref(),
                saved.bytes.as_deref(),
            );
        }
        let contents = |entries: Vec<chunk::Saved>| {
            Vec::from_iter(
                entries.into_iter().map(|saved| (saved.key, saved.entry.id, saved.bytes)),
            )
        };
        assert_eq!(contents(Chunk::open(&again.seal().unwrap(), 1024).unwrap()), contents(entries));
    }
    if let Some(outdated) = str::from_utf8(data).ok().and_then(|text| Outdated::decode(text, "a")) {
        assert!(Outdated::decode(&outdated.encode("a"), "a").is_some());
    }
}
