//! `get-many`, `set-many` and `remove-many`.

use crate::support::*;

on_every_backend!(
    a_batch_loads_each_missing_key_once_and_answers_in_order,
    one_failed_key_does_not_fail_its_batch,
    batches_write_and_remove_in_order,
    one_bad_item_refuses_the_whole_batch,
    bytes_travel_as_text_or_base64,
    a_batch_larger_than_the_queue_of_loads_succeeds,
);
core_on_clusters!(batches_write_and_remove_in_order);

fn ids(ids: impl IntoIterator<Item = i64>) -> Value {
    ids.into_iter().map(|id| json!({"id": id})).collect()
}

fn column(rows: &Reply, name: &str) -> Value {
    rows.json().as_array().unwrap().iter().map(|row| row[name].clone()).collect()
}

async fn a_batch_loads_each_missing_key_once_and_answers_in_order(backend: Backend) {
    let world = World::start(backend, "").await;
    world.set("song?id=2", "2").await;
    world.origin.set("song?id=1", "1");
    world.origin.set("song?id=3", "3");
    let (single, held) = world.origin.hold_one(|| world.start_get("song?id=3")).await;
    let (rows, ()) =
        tokio::join!(world.post("/v1/caches/song/get-many", ids([3, 2, 3, 1])), async {
            world.until_figure("song", "/backlog/waiters", 1).await;
            drop(held);
        });
    assert_eq!(
        (column(&rows, "key"), column(&rows, "value")),
        (ids([3, 2, 3, 1]), json!([3, 2, 3, 1]))
    );
    assert_eq!(single.await.unwrap().text(), "3");
    assert_eq!(world.origin.loads(), ["song?id=3", "song?id=1"]);
}

async fn one_failed_key_does_not_fail_its_batch(backend: Backend) {
    let world = World::start(backend, "").await;
    world.origin.set_status("song?id=1", 500);
    world.origin.set_status("song?id=2", 404);
    let rows = world.post("/v1/caches/song/get-many", ids([1, 2, 3])).await;
    assert_eq!(column(&rows, "status"), json!([502, 404, 200]));
}

async fn batches_write_and_remove_in_order(backend: Backend) {
    let world = World::start(backend, "").await;
    let items = r#"[{"key": {"id": 1}, "value": 1}, {"key": {"id": 1}, "value": {"b": 9007199254740993, "a": 0}},
                    {"key": {"id": 2}, "value": {"stable": false}}, {"key": {"id": 3}, "value": null}]"#;
    let outcomes = world.send("POST", "/v1/caches/song/set-many", items).await;
    assert_eq!(column(&outcomes, "stored"), json!([true, true, false, true]));
    let rows = world.post("/v1/caches/song/get-many", ids([1, 3])).await;
    assert_contains(rows.text(), r#""value":{"b": 9007199254740993, "a": 0}"#);
    assert_contains(rows.text(), r#""value":null"#);
    world.post("/v1/caches/song/remove-many", ids([1, 2])).await.json();
    assert!(!world.has("song?id=1").await && world.has("song?id=3").await);
}

async fn one_bad_item_refuses_the_whole_batch(backend: Backend) {
    let world = World::start(backend, "").await;
    for (bad, detail) in [
        (json!({"key": {"artist": 1, "account": 2}, "value": 1}), "`true` or `false` (at index 1)"),
        (
            json!({"key": {"artist": 1}, "value": true}),
            "`account` (integer) is missing (at index 1)",
        ),
        (json!({"key": {"artist": 1, "account": 2}}), "give one of `value`"),
    ] {
        let items = json!([{"key": {"artist": 1, "account": 1}, "value": true}, bad]);
        world.post("/v1/caches/follow/set-many", items).await.assert_problem(400, detail);
        assert!(!world.has("follow?artist=1&account=1").await);
    }
}

async fn bytes_travel_as_text_or_base64(backend: Backend) {
    let world = World::start(backend, "").await;
    let items = json!([{"key": {"key": "a"}, "value": "café\n"}, {"key": {"key": "b"}, "value_base64": "/wA="}]);
    world.post("/v1/caches/kv/set-many", items).await.json();
    assert_eq!(world.get("kv?key=a").await.text(), "café\n");
    let rows = world.post("/v1/caches/kv/get-many", json!([{"key": "a"}, {"key": "b"}])).await;
    assert_eq!(
        (column(&rows, "value"), column(&rows, "value_base64")),
        (json!(["café\n", null]), json!([null, "/wA="]))
    );
}

async fn a_batch_larger_than_the_queue_of_loads_succeeds(backend: Backend) {
    let world =
        World::start(backend, "limits.max_queued_loads = 4\ncaches.song.max_concurrent_loads = 8")
            .await;
    let rows = world.post("/v1/caches/song/get-many", ids(0..2000)).await;
    assert_eq!(column(&rows, "status"), json!(vec![200; 2000]));
}
