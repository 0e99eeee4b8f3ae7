use std::collections::{HashMap, HashSet};

use xxhash_rust::xxh3::xxh3_64;

use super::*;

/// A key in eight bytes, then filler. Each weighs one.
struct Numbered;

impl Layout for Numbered {
    const SMALLEST: usize = 8;
    const LARGEST: usize = 1 << 20;

    fn hash(payload: &[u8]) -> u64 {
        xxh3_64(&payload[..8])
    }

    fn weight(_: &[u8]) -> usize {
        1
    }
}

fn key_of(payload: &[u8]) -> u64 {
    u64::from_le_bytes(payload[..8].try_into().unwrap())
}

fn find(table: &Table<Numbered>, key: u64) -> Option<Slot> {
    table.find(xxh3_64(&key.to_le_bytes()), |payload| key_of(payload) == key)
}

/// Returns the keys that were evicted.
fn put(table: &mut Table<Numbered>, key: u64, filler: &[u8], capacity: usize) -> Vec<u64> {
    let (bytes, mut evicted) = ([&key.to_le_bytes(), filler].concat(), Vec::new());
    let new = Incoming {
        hash: Numbered::hash(&bytes),
        size: bytes.len(),
        weight: 1,
        cost: Cost::default(),
    };
    let fill = |payload: &mut [u8]| payload[..bytes.len()].copy_from_slice(&bytes);
    table.put(find(table, key), new, capacity, fill, |payload| evicted.push(key_of(payload)));
    evicted
}

/// In percent.
fn hit_ratio(keys: impl IntoIterator<Item = u64>) -> usize {
    let (mut table, mut hits, mut reads) = (Table::default(), 0, 0);
    for key in keys {
        reads += 1;
        match find(&table, key) {
            Some(slot) => (hits, _) = (hits + 1, table.note_use(slot)),
            None => {
                table.note_miss(xxh3_64(&key.to_le_bytes()));
                put(&mut table, key, &[], 1000);
            }
        }
    }
    hits * 100 / reads
}

#[test]
fn a_size_is_rounded_up_by_an_eighth_at_most() {
    for size in (1..70_000).chain([1 << 24, (1 << 24) + 1]) {
        let rounded = Slabs::rounded(size);
        assert!((size..=size + (size / 8).max(3)).contains(&rounded), "{size}: {rounded}");
        assert_eq!(Slabs::rounded(rounded), rounded);
    }
}

#[test]
fn it_holds_what_a_map_would_however_records_move() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut table, mut model) = (Table::default(), HashMap::<u64, Vec<u8>>::new());
    for step in 0..60_000 {
        let key = random.u64(..9000);
        let slot = find(&table, key);
        assert_eq!(slot.is_some(), model.contains_key(&key));
        match (slot, random.u8(..10)) {
            (Some(slot), 0) => (_, _) = (table.remove(slot), model.remove(&key)),
            (Some(slot), 1..5) => assert!(table.note_use(slot)[8..].starts_with(&model[&key])),
            _ => {
                let largest = 1 << random.u8(..13);
                let filler = vec![random.u8(..); random.usize(..largest)];
                for evicted in put(&mut table, key, &filler, 5000) {
                    assert!(model.remove(&evicted).is_some());
                }
                model.insert(key, filler);
            }
        }
        table.trim(step % 100_000);
        assert_eq!((table.len(), table.ranking.weight()), (model.len(), model.len()));
    }
    while let Some(slot) = table.oldest() {
        let filler = model.remove(&key_of(table.payload(slot))).unwrap();
        assert!(table.payload(slot)[8..].starts_with(&filler));
        table.remove(slot);
    }
    assert!(model.is_empty());
}

#[test]
fn a_walk_meets_each_lasting_record_once_while_parts_split() {
    let (mut table, mut seen) = (Table::default(), HashSet::new());
    (0..10_000).for_each(|key| _ = put(&mut table, key, &[], usize::MAX >> 8));
    let (mut next, mut added) = (Some(0), 10_000..);
    while let Some(position) = next {
        let slots;
        (slots, next) = table.part(position);
        assert!(slots.len() < 2048);
        for slot in slots {
            assert!(seen.insert(key_of(table.payload(slot))));
            table.remove(slot);
        }
        table.shrink_part(position);
        added.by_ref().take(500).for_each(|key| _ = put(&mut table, key, &[], usize::MAX >> 8));
    }
    assert!((0..10_000).all(|key| seen.contains(&key)));
}

#[test]
fn a_loop_that_does_not_fit_keeps_most_of_its_hits() {
    assert!(hit_ratio((0..200).flat_map(|_| 0..1011)) >= 96);
    assert!(hit_ratio((0..100).flat_map(|_| 0..2000)) >= 47);
}

#[test]
fn keys_that_are_used_once_more_soon_after_are_kept_until_then() {
    for delay in [10, 100, 400] {
        assert!(hit_ratio((delay..40_000).flat_map(|key| [key, key - delay])) >= 44, "{delay}");
    }
}

#[test]
fn scans_do_not_displace_what_is_popular() {
    let mut random = fastrand::Rng::with_seed(2);
    let rounds = (1..20).flat_map(|round| {
        let popular = Vec::from_iter((0..3000).map(|_| random.u64(..800)));
        popular.into_iter().chain(round * 10_000..round * 10_000 + 3000)
    });
    assert!(hit_ratio(rounds) >= 47);
}

#[test]
fn a_new_working_set_replaces_the_old() {
    let mut random = fastrand::Rng::with_seed(3);
    assert!(hit_ratio((0..200_000).map(|step| step / 10_000 * 800 + random.u64(..800))) >= 89);
}
