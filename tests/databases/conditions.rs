//! `If-Match` and `If-None-Match` on a write: at a SQL origin, in the cache alone, and where neither can be had.

use futures_util::future::join_all;

use super::*;

on_sql!(a_condition_is_tested_at_the_origin, no_conditional_update_of_a_row_is_lost);
on_every_backend!(a_condition_is_tested_in_the_cache, no_conditional_update_of_an_entry_is_lost);

fn matching(node: &Client, read: &Reply) -> Client {
    node.with("if-match", read.header("etag").unwrap())
}

/// Six callers each add one to the `name` ten times, after only one of them has made it.
async fn count_to_sixty(nodes: [&Client; 2], key: &str) {
    let create = async |caller: usize| {
        nodes[caller % 2].with("if-none-match", "*").put(key, r#"{"name": "0"}"#).await.status
    };
    let mut statuses = join_all((0..6).map(create)).await;
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 412, 412, 412, 412, 412]);
    let add = async |caller: usize| {
        let (node, mut added) = (nodes[caller % 2], 0);
        while added < 10 {
            let read = node.get(key).await;
            let count: u32 = read.json()["name"].as_str().unwrap().parse().unwrap();
            let status = matching(node, &read)
                .put(key, json!({"name": (count + 1).to_string()}).to_string())
                .await
                .status;
            assert!([200, 412].contains(&status), "{status}");
            added += u32::from(status == 200);
        }
    };
    join_all((0..6).map(add)).await;
}

async fn a_condition_is_tested_at_the_origin(kind: Kind) {
    let (world, database) = shop(kind, "").await;
    let outdated = world.get("users?id=1").await;
    database.put(1, "one@x", "member").await;
    matching(&world, &outdated)
        .put("users?id=1", r#"{"email": "lost@x"}"#)
        .await
        .assert_problem(412, "read it again");
    assert_eq!(matching(&world, &outdated).delete("users?id=1").await.status, 412);
    let present = world.get("users?id=1").await;
    assert_eq!(present.json()["email"], "one@x");
    assert_eq!(matching(&world, &present).delete("users?id=1").await.status, 204);

    assert_eq!(world.with("if-match", "*").put("users?id=1", "{}").await.status, 412);
    assert_eq!(world.with("if-none-match", "*").put("users?id=2", "{}").await.status, 412);
    assert_eq!(
        world.with("if-none-match", "*").put("users?id=1", r#"{"role": null}"#).await.status,
        409
    );
    assert_eq!(world.list("users").await.emails(), ["2@x", "3@x"]);
}

async fn no_conditional_update_of_a_row_is_lost(kind: Kind) {
    let (world, _database) = shop(kind, "").await;
    count_to_sixty([&world, &world.peer().await], "users?id=9").await;
    assert_eq!(
        world.with("cache-control", "no-cache").get("users?id=9").await.json()["name"],
        "60"
    );
}

async fn a_condition_is_tested_in_the_cache(backend: Backend) {
    let world = World::start(backend, "caches.song.write = 'through'").await;
    world.set("kv?key=a", "1").await;
    let read = world.get("kv?key=a").await;
    let etag = read.header("etag").unwrap();
    for (name, tags, status) in [
        ("if-match", format!("W/{etag}"), 412),
        ("if-match", "\"other\"".to_owned(), 412),
        ("if-match", etag.trim_matches('"').to_owned(), 400),
        ("if-none-match", format!("W/{etag}"), 412),
        ("if-match", format!("\"other\", {etag}"), 200),
        ("if-match", etag.to_owned(), 412),
    ] {
        assert_eq!(
            world.with(name, &tags).put("kv?key=a", "2").await.status,
            status,
            "{name}: {tags}"
        );
    }
    assert_eq!(matching(&world, &read).get("kv?key=a").await.status, 412);
    assert_eq!(matching(&world, &read).delete("kv?key=a").await.status, 412);
    assert_eq!(world.with("if-match", "*").delete("kv?key=a").await.status, 204);
    assert!(!world.has("kv?key=a").await);

    let (any, lease) = (world.with("if-match", "*"), world.lease("kv?key=b").await);
    any.put("song?id=1", "1").await.assert_problem(400, "atomically");
    any.with("larder-transaction", "t")
        .put("kv?key=a", "1")
        .await
        .assert_problem(400, "transaction");
    any.holding(&lease).put("kv?key=b", "1").await.assert_problem(400, "one entry");
    any.post("/v1/caches/kv/remove-many", json!([{"key": "a"}]))
        .await
        .assert_problem(400, "one entry");
}

async fn no_conditional_update_of_an_entry_is_lost(backend: Backend) {
    let world = World::start(backend, "").await;
    let peer = if backend == Backend::Memory { Client::clone(&world) } else { world.peer().await };
    count_to_sixty([&world, &peer], "kv?key=count").await;
    world.until_cached("kv?key=count", r#"{"name":"60"}"#).await;
}
