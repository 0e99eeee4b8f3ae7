//! The tiers and the replay buffer alone.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashSet;

use super::collector::RowCollector;
use super::lists::list_in_memory;
use super::replay_buffer::ReplayBuffer;
use super::search::Search;
use crate::engine::rules::Wanted;
use crate::engine::testing::{Rig, key};
use crate::model::{Columns, EntryId, Key, Overrides, Selection, Strength};
use crate::redis::{CopyVerdict, Epoch, PendingWrite, Place, ReplayEntry};

fn row(id: &str) -> (Key, Bytes) {
    (key(id), format!(r#"{{"email": "{id}@x"}}"#).into())
}

#[tokio::test]
async fn a_row_that_changes_while_its_list_is_loaded_is_a_hole_until_it_is_written() {
    let rig = Rig::new();
    let tiers = rig.tiers("users", &Overrides::default());
    let list = tiers.rules.list(&tiers.rules.list_key([]).unwrap());
    let collector = RowCollector::begin(&tiers, &list, Ok(()));
    tiers.memory.invalidate(&Selection::Entry(key("2")), Strength::Hard);
    collector.take(vec![row("1"), row("2")]).await.unwrap().finish_list().await;
    assert!(list_in_memory(&tiers, &list, Wanted::Live).await.is_none());

    rig.write(&tiers, "2", "{}").await.unwrap();
    assert_eq!(list_in_memory(&tiers, &list, Wanted::Live).await.unwrap().content.len(), 2);
}

#[tokio::test]
async fn a_search_knows_one_holder_and_tells_of_two() {
    let rig = Rig::new();
    let tiers = rig.tiers("users", &Overrides::default());
    let alias = tiers.rules.alias("email", "a@x", []).unwrap();
    let search = || Search::of(&tiers, &alias.key, Wanted::Live);
    assert!(matches!(search(), Search::Unknown));
    rig.write(&tiers, "1", r#"{"email": "a@x"}"#).await.unwrap();
    assert_eq!(search().known().unwrap().key, key("1"));
    rig.write(&tiers, "2", r#"{"email": "a@x"}"#).await.unwrap();
    assert!(matches!(search(), Search::Duplicate));
}

fn buffer(max_size: usize) -> ReplayBuffer {
    let buffer = ReplayBuffer::new(max_size);
    buffer.attend_to(HashSet::from_iter(["users".to_owned()]));
    buffer
}

fn place(id: &str) -> Place {
    Place { shard: 0, key: key(id) }
}

fn keep(buffer: &ReplayBuffer, id: &str, version: u64, columns: Columns) {
    let write = PendingWrite { parts: String::new(), bytes: Some(vec![0; 10_000].into()) };
    let entry = ReplayEntry {
        version,
        id: EntryId(version),
        columns,
        write,
        seen_at: version,
        was_flushed: false,
        was_restored: false,
    };
    buffer.keep("users", place(id), entry);
}

fn versions(buffer: &ReplayBuffer) -> Vec<u64> {
    let copies = buffer.to_offer("users", true, None);
    Vec::from_iter(BTreeSet::from_iter(copies.iter().map(|(_, copy)| copy.version)))
}

#[test]
fn a_copy_stays_until_a_later_one_has_the_same_columns_or_deletes() {
    let buffer = buffer(1 << 20);
    for (version, columns) in [(1, 7), (2, 8), (4, 7), (3, 7)] {
        keep(&buffer, "1", version, Columns::Named(columns));
    }
    assert_eq!(versions(&buffer), [2, 4]);
    keep(&buffer, "1", 5, Columns::Deleted);
    assert_eq!(versions(&buffer), [5]);
}

#[tokio::test]
async fn a_writer_waits_for_room_which_only_a_flushed_copy_gives_up() {
    let buffer = buffer(35_000);
    for (id, version) in [("1", 1), ("2", 2), ("3", 3)] {
        keep(&buffer, id, version, Columns::All);
    }
    let pressure = buffer.pressure();
    assert!(buffer.make_room(10_000, 1, Duration::ZERO).await.is_err());
    assert!(pressure.has_changed().unwrap());

    let (room, ()) = tokio::join!(buffer.make_room(10_000, 1, Duration::MAX), async {
        buffer.note_verdict(
            "users",
            place("2"),
            2,
            (CopyVerdict::Flushed, Epoch::of_write(2)),
            Duration::ZERO,
        );
        buffer.note_compared();
    });
    assert_eq!((room.is_ok(), versions(&buffer)), (true, vec![1, 3]));
}

#[tokio::test]
async fn the_copies_of_a_cache_that_no_longer_writes_behind_give_way() {
    let buffer = buffer(15_000);
    keep(&buffer, "1", 1, Columns::All);
    buffer.attend_to(HashSet::default());
    buffer.make_room(10_000, 1, Duration::ZERO).await.unwrap();
    assert_eq!(buffer.unflushed_size(), 0);
}
