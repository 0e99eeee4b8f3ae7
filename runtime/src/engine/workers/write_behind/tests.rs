//! The flusher and the replayer alone, on a real Redis, with flushes held at the origin's gate.

use std::sync::Arc;

use super::flusher::Flusher;
use super::replay::Replayer;
use super::sender::Sender;
use crate::engine::testing::{Rig, cached_text, key, until};
use crate::engine::tiers::Tiers;
use crate::model::{Overrides, WriteMode};
use crate::redis::WriteState;

async fn start() -> (Rig, Arc<Tiers>, Replayer) {
    let rig = Rig::with_redis().await;
    let tiers =
        rig.tiers("users", &Overrides { write: Some(WriteMode::Behind), ..Overrides::default() });
    let sender = Sender {
        rules: tiers.rules.clone(),
        table: tiers.table.clone().unwrap(),
        origin: Some(rig.origin.clone()),
        versions: rig.versions.clone(),
    };
    let flusher = Arc::new(Flusher::new(sender, tiers.clone(), rig.committer.clone()));
    let replayer = Replayer { flusher, buffer: rig.replay.clone() };
    (rig, tiers, replayer)
}

async fn flush(replayer: &Replayer) -> u64 {
    replayer.flusher.flush(WriteState::Due).await.unwrap()
}

#[tokio::test]
async fn a_write_during_a_flush_is_flushed_next_and_the_deletion_before_it_is_not_repeated() {
    let (rig, tiers, replayer) = start().await;
    rig.write(&tiers, "1", "").await.unwrap();
    rig.write(&tiers, "1", r#"{"a":1}"#).await.unwrap();
    rig.origin.close();
    tokio::join!(flush(&replayer), async {
        until(|| rig.origin.calls() == 1).await;
        rig.write(&tiers, "1", r#"{"b":2}"#).await.unwrap();
        rig.origin.open();
    });
    rig.origin.put("1", r#"{"a":1,"theirs":3}"#);
    flush(&replayer).await;
    assert_eq!(rig.origin.row(&key("1")).unwrap(), r#"{"a":1,"b":2,"theirs":3}"#);
    assert_eq!(cached_text(&tiers, "1"), None);
}

#[tokio::test]
async fn an_older_column_that_is_restored_during_a_flush_is_not_taken_for_flushed() {
    let (rig, tiers, replayer) = start().await;
    rig.write(&tiers, "1", r#"{"a":1,"b":1}"#).await.unwrap();
    rig.redis().lose_everything();
    rig.write(&tiers, "1", r#"{"b":2}"#).await.unwrap();
    rig.origin.close();
    tokio::join!(flush(&replayer), async {
        until(|| rig.origin.calls() == 1).await;
        assert!(replayer.compare(true).await);
        rig.origin.open();
    });
    flush(&replayer).await;
    assert_eq!(rig.origin.row(&key("1")).unwrap(), r#"{"a":1,"b":2}"#);
}

#[tokio::test]
async fn a_flushed_column_is_sent_again_if_an_older_write_to_it_comes_back() {
    let (rig, tiers, replayer) = start().await;
    rig.write(&tiers, "1", r#"{"a":1,"b":1}"#).await.unwrap();
    rig.redis().lose_everything();
    for row in [r#"{"b":2}"#, r#"{"c":3}"#] {
        rig.write(&tiers, "1", row).await.unwrap();
        flush(&replayer).await;
    }
    for _ in 0..3 {
        replayer.compare(true).await;
        flush(&replayer).await;
    }
    assert_eq!(rig.origin.row(&key("1")).unwrap(), r#"{"a":1,"b":2,"c":3}"#);
}

#[tokio::test]
async fn a_refused_column_holds_up_none_of_the_others() {
    let (rig, tiers, replayer) = start().await;
    rig.origin.put("1", r#"{"gone":0}"#);
    for row in ["", r#"{"a":1}"#, r#"{"b":"bad"}"#, r#"{"c":3}"#] {
        rig.write(&tiers, "1", row).await.unwrap();
    }
    assert_eq!(flush(&replayer).await, 1);
    assert_eq!(rig.origin.row(&key("1")).unwrap(), r#"{"a":1,"c":3}"#);
}

#[tokio::test]
async fn a_copy_is_no_longer_owed_once_its_write_is_seen_flushed() {
    let (rig, tiers, replayer) = start().await;
    for row in [r#"{"a":1}"#, r#"{"b":2}"#] {
        rig.write(&tiers, "1", row).await.unwrap();
    }
    replayer.compare(false).await;
    assert!(rig.replay.unflushed_size() > 0);
    flush(&replayer).await;
    replayer.compare(false).await;
    assert_eq!(rig.replay.unflushed_size(), 0);
}
