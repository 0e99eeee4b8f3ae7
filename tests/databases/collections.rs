//! What every kind of database does alike.

use super::*;

on_every_database!(
    a_list_is_whole_or_it_is_a_miss,
    a_write_changes_one_entry_and_keeps_the_list_whole,
    an_index_finds_rows_and_remembers_absence_until_a_row_takes_the_key,
    a_real_duplicate_clears_the_cache_and_fails_clearly,
    tenants_are_kept_apart,
    a_preloaded_table_follows_its_changes_row_by_row,
);

const ALL: [&str; 3] = ["1@x", "2@x", "3@x"];

async fn a_list_is_whole_or_it_is_a_miss(kind: Kind) {
    let (world, _database) = shop(kind, "caches.users.expire_after_write = '10m'").await;
    world.get("users?id=2").await.json();
    world
        .with("cache-control", "only-if-cached")
        .list("users")
        .await
        .assert_problem(504, "not cached");
    world.clock.advance(minutes(5));
    let (cold, warm) = (world.list("users").await, world.list("users").await);
    assert_eq!((cold.emails(), cold.cache_status()), (ALL.into(), "larder; fwd=miss; stored"));
    assert!(warm.is_hit() && warm.body == cold.body && world.has("users?id=3").await);

    let before = loads(&world).await;
    world.invalidate(json!({"cache": "users", "entry": {"id": "2"}})).await;
    world
        .with("cache-control", "only-if-cached")
        .list("users")
        .await
        .assert_problem(504, "not cached");
    let patched = world.list("users").await;
    assert_eq!((patched.emails(), patched.cache_status()), (ALL.into(), "larder; fwd=partial"));
    assert_eq!(loads(&world).await, before + 1);

    let subset = world
        .post(
            "/v1/caches/users/get-many",
            json!([{"id": 3}, {"id": "03"}, {"id": "' or 1=1"}, {"id": 1}]),
        )
        .await
        .json();
    assert_eq!(
        Value::from_iter(subset.as_array().unwrap().iter().map(|row| row["status"].clone())),
        json!([200, 404, 404, 200])
    );

    world.reconfigure("caches.users.max_entries = 2").await;
    for _ in 0..3 {
        assert_eq!(world.list("users").await.emails(), ALL);
    }
    world.invalidate(json!({"cache": "users", "all": true})).await;
    assert_eq!(world.list("users").await.cache_status(), "larder; fwd=miss; detail=too-large");
    assert!(!world.list("users").await.is_hit());
    world.reconfigure("caches.users = { max_entries = 2, hard_limit = false }").await;
    world.list("users").await;
    assert!(world.list("users").await.is_hit());
}

async fn a_write_changes_one_entry_and_keeps_the_list_whole(kind: Kind) {
    let (world, _database) = shop(kind, "").await;
    world.list("users").await;
    let before = loads(&world).await;
    world.set("users?id=10", r#"{"email": "10@x"}"#).await;
    let items = json!([{"key": {"id": 1}, "value": {"email": "one@x"}}, {"key": {"id": 4}, "value": {"email": "4@x"}}]);
    world.post("/v1/caches/users/set-many", items).await.json();
    assert_eq!(world.delete("users?id=2").await.status, 204);
    world.post("/v1/caches/users/remove-many", json!([{"id": 3}])).await.json();
    world.post("/v1/caches/users/set-many", json!([])).await.json();
    let cached = world.list("users").await;
    assert_eq!(
        (cached.emails(), cached.is_hit(), loads(&world).await),
        (vec!["one@x", "4@x", "10@x"], true, before)
    );
    assert_eq!(world.with("cache-control", "no-cache").list("users").await.text(), cached.text());

    assert_eq!(world.send("DELETE", "/v1/caches/users/all", "").await.status, 204);
    assert_eq!(world.list("users").await.text(), "[]");
    let again = world.list("users").await;
    assert_eq!((again.text(), again.is_hit()), ("[]", true));
}

async fn an_index_finds_rows_and_remembers_absence_until_a_row_takes_the_key(kind: Kind) {
    let (world, database) = shop(kind, "").await;
    let row = world.get("users?email=2@x").await;
    let (by_email, by_id) = (world.get("users?email=2@x").await, world.get("users?id=2").await);
    assert!(
        by_email.is_hit() && by_id.is_hit() && by_email.body == row.body && by_id.body == row.body
    );

    for key in ["users?email=new@x", "users?id=4"] {
        world.get(key).await.assert_problem(404, "no value");
        assert!(world.get(key).await.is_hit());
    }
    world.set("users?id=4", r#"{"email": "4@x"}"#).await;
    assert_eq!(world.get("users?id=4").await.json()["email"], "4@x");

    world.get("users?email=new@x").await;
    database.put(3, "new@x", "member").await;
    until("the renamed row is found", async || {
        world.invalidate(json!({"cache": "users", "entry": {"id": "3"}})).await;
        world.get("users?email=new@x").await.status == 200
    })
    .await;

    world.set("users?id=2", r#"{"email": "4@x", "name": "two"}"#).await;
    world.set("users?id=4", r#"{"email": "2@x", "name": "four"}"#).await;
    assert_eq!(world.get("users?email=2@x").await.json()["name"], "four");
    assert_eq!(world.get("users?email=4@x").await.json()["name"], "two");
    world.set("users?id=2", r#"{"email": null}"#).await;
    assert_eq!(world.get("users?email=4@x").await.status, 404);
}

async fn a_real_duplicate_clears_the_cache_and_fails_clearly(kind: Kind) {
    let (world, database) = shop(kind, "").await;
    world.list("users").await;
    world.set("users?id=2", r#"{"email": "1@x"}"#).await;
    if let Database::Larder { upstream, .. } = &database {
        // Its feed tells it of its own write, and it could just then hold only one of the two.
        upstream.0.invalidate(json!({"cache": "users", "all": true})).await;
        world.get("users?email=1@x").await.assert_problem(502, "409");
    } else {
        let refusal = world.get("users?email=1@x").await;
        refusal.assert_problem(409, "several rows of `users` have this `email`");
    }
    assert!(!world.has("users?id=3").await);
    world.set("users?id=2", r#"{"email": "2@x"}"#).await;
    assert_eq!(world.get("users?email=1@x").await.status, 200);
}

async fn tenants_are_kept_apart(kind: Kind) {
    let (world, _database) = shop(kind, "").await;
    assert_eq!(world.list("staff?role=admin").await.text(), "[]");
    for key in ["staff?role=admin&id=1", "staff?role=admin&email=1@x"] {
        assert_eq!(world.get(key).await.status, 404);
        assert_eq!(world.get(&key.replace("admin", "member")).await.status, 200);
    }
    world.set("staff?role=admin&id=4", r#"{"email": "1@x"}"#).await;
    world.set("staff?role=admin&id=5", r#"{"email": "1@x", "name": "retired"}"#).await;
    assert_eq!(world.list("staff?role=admin").await.emails(), ["1@x", "1@x"]);
    assert_eq!(world.list("staff?role=member").await.emails(), ALL);
    for reader in [&*world, &world.with("cache-control", "no-cache")] {
        assert_eq!(
            reader.get("staff?role=admin&email=1@x").await.body,
            world.get("staff?role=admin&id=4").await.body
        );
    }
    world.get("staff?email=1@x").await.assert_problem(400, "`role` (text) is missing");

    world.send("DELETE", "/v1/caches/staff/all?role=admin", "").await;
    assert!(world.list("staff?role=member").await.is_hit());
    assert_eq!(
        world.with("cache-control", "no-cache").list("staff?role=member").await.emails(),
        ALL
    );
    assert_eq!(world.list("staff?role=admin").await.text(), "[]");
}

async fn a_preloaded_table_follows_its_changes_row_by_row(kind: Kind) {
    let (world, database) =
        shop(kind, "caches.users = { eviction = 'preload', follow = true }").await;
    until_preloaded(&world).await;
    let before = loads(&world).await;
    for (key, status) in [("id=1", 200), ("email=2@x", 200), ("id=9", 404), ("email=9@x", 404)] {
        until("memory alone answers", async || {
            world.with("cache-control", "only-if-cached").get(&format!("users?{key}")).await.status
                == status
        })
        .await;
    }

    database.put(2, "two@x", "admin").await;
    until("the row is fetched unasked", async || {
        world.peek("users?id=2").await.is_some_and(|row| row.contains("two@x"))
    })
    .await;
    assert_eq!(loads(&world).await, before + 1);
    database.put(4, "4@x", "member").await;
    database.delete(1).await;
    until_emails(&world, &["two@x", "3@x", "4@x"]).await;
    assert_eq!(loads(&world).await, before + 3);
    assert_eq!(world.get("users?email=2@x").await.status, 404);
}
