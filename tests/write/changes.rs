//! The change log, as server-sent events.

use crate::support::*;

on_every_backend!(
    changes_are_told_as_targets,
    a_reader_resumes_where_it_stopped,
    a_reader_that_has_missed_changes_is_told_to_reset
);
core_on_clusters!(changes_are_told_as_targets);

async fn changes_are_told_as_targets(backend: Backend) {
    let world = World::start(backend, "").await;
    let mut events = Events::of(&world).await;
    world.get("song?id=1").await;
    world.set("song?id=7", "1").await;
    assert_eq!(events.next().await, ("write".into(), json!({"cache": "song", "entry": {"id": 7}})));
    let mut told = Vec::new();
    for target in [
        json!({"cache": "kv", "entry": {"key": "a\nb:*"}}),
        json!({"cache": "menu", "partition": {"shop": "*"}}),
        json!({"cache": "menu", "partition": {"shop": "a"}, "matching": {"locale": null}}),
        json!({"cache": "new-videos", "all": true}),
        json!({"tag": "brand:4", "soft": true}),
        json!({"cache": "song", "entry": {"id": 8}}),
    ] {
        world.invalidate(target.clone()).await;
        let mut event = events.next().await;
        // A change to every shard may be told more than once.
        while told.contains(&event) {
            event = events.next().await;
        }
        assert_eq!(event, ("invalidate".into(), target));
        told.push(event);
    }
}

async fn a_reader_resumes_where_it_stopped(backend: Backend) {
    let world = World::start(backend, "").await;
    let mut events = Events::of(&world).await;
    for id in 0..20 {
        world.set(&format!("song?id={id}"), "1").await;
    }
    let mut ids = Vec::new();
    for _ in 0..20 {
        ids.push(events.next().await.1["entry"]["id"].as_i64().unwrap());
        events = Events::of(&world.with("last-event-id", &events.last_id)).await;
    }
    ids.sort_unstable();
    assert_eq!(ids, Vec::from_iter(0..20));
}

async fn a_reader_that_has_missed_changes_is_told_to_reset(backend: Backend) {
    let world = World::start(backend, "").await;
    let mut events = Events::of(&world.with("last-event-id", "0.1")).await;
    assert_eq!(events.next().await.0, "reset");
    world.set("song?id=7", "1").await;
    assert_eq!(events.next().await.0, "write");
    world
        .send("GET", "/v1/changes?after=yesterday", "")
        .await
        .assert_problem(400, "an earlier event");
}
