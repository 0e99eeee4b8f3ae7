//! What the SQL databases do alike.

use super::*;

on_sql!(
    the_row_is_cached_as_the_database_stored_it,
    a_failed_write_changes_nothing,
    a_write_clears_dependents_unless_its_caller_opts_out,
    a_query_gives_a_value_a_row_or_rows,
    a_wrong_table_column_or_query_is_named_at_reload,
    an_index_that_a_reload_adds_is_filled_in,
    another_spelling_of_a_partition_deletes_nothing,
    a_commit_says_if_a_reload_kept_its_writes_from_the_origin,
);

async fn the_row_is_cached_as_the_database_stored_it(kind: Kind) {
    let (world, _database) = shop(kind, "").await;
    world.set("users?id=4", r#"{"email": "4@x"}"#).await;
    world.set("users?id=4", r#"{"id": 4, "name": "O'Four"}"#).await;
    assert_eq!(
        world.peek("users?id=4").await.unwrap(),
        r#"{"id":4,"email":"4@x","role":"member","name":"O'Four"}"#
    );
}

async fn a_failed_write_changes_nothing(kind: Kind) {
    let (world, database) = shop(kind, "").await;
    database
        .run("CREATE TABLE orders (buyer integer REFERENCES users); INSERT INTO orders VALUES (1)")
        .await;
    let before = world.list("users").await;
    for (key, row, status, detail) in [
        ("users?id=1", r#"{"role": null}"#, 409, "role"),
        ("users?id=1", r#"{"rolle": "admin"}"#, 400, "no column `rolle`"),
        ("users?id=1", r#"{"id": 2}"#, 400, "differs from its key's"),
        ("users?id=01", r#"{"name": "One"}"#, 400, "spells this key as {\"id\":\"1\"}"),
        ("users?id=1", "[]", 400, "a JSON object"),
    ] {
        world.put(key, row).await.assert_problem(status, detail);
    }
    let items = json!([{"key": {"id": 1}, "value": {"name": "One"}}, {"key": {"id": 4}, "value": {"role": null}}]);
    world.post("/v1/caches/users/set-many", items).await.assert_problem(409, "role");
    assert_eq!(world.delete("users?id=1").await.status, 409);
    assert_eq!(world.send("DELETE", "/v1/caches/users/all", "").await.status, 409);
    let cached = world.list("users").await;
    assert!(cached.is_hit() && cached.body == before.body);
    assert_eq!(world.with("cache-control", "no-cache").list("users").await.text(), before.text());
}

async fn a_write_clears_dependents_unless_its_caller_opts_out(kind: Kind) {
    let (world, _database) = shop(kind, "").await;
    let count = async || world.get("user-count?role=member").await.json();
    assert_eq!(count().await, 3);
    world.with("larder-keep-dependents", "true").set("users?id=4", "{}").await;
    assert_eq!(count().await, 3);
    world.set("users?id=5", "{}").await;
    assert_eq!(count().await, 5);
    world.delete("users?id=1").await;
    assert_eq!(count().await, 4);

    world.get("users?id=2").await;
    assert!(world.has("user-count?role=member").await);
    for is_kept in [false, true] {
        world.set("headcount", "4").await;
        world.get("staff?role=member&id=2").await;
        assert_eq!(world.has("headcount").await, is_kept);
        world.set("headcount", "4").await;
        world.get("staff?role=member&email=3@x").await.json();
        assert_eq!(world.has("headcount").await, is_kept);
    }
}

async fn a_query_gives_a_value_a_row_or_rows(kind: Kind) {
    let (world, _database) = shop(kind, "").await;
    let read = async |query: &str, role: &str| {
        world.reconfigure(&format!("caches.user-count.origin = {{ {query} }}")).await;
        world.with("cache-control", "no-cache").get(&format!("user-count?role={role}")).await
    };
    let from = "from users where role = :role and ':role' <> :role order by id desc limit 2; ";
    for (select, returns, value) in [
        ("id, email", "", r#"[{"id":3,"email":"3@x"},{"id":2,"email":"2@x"}]"#),
        ("id", ", returns = 'rows'", "[3,2]"),
    ] {
        let query = format!("query = \"select {select} {from}\"{returns}");
        assert_eq!(read(&query, "member").await.text(), value);
        assert_eq!(read(&query, "'+or+''='").await.text(), "[]");
    }
    read(&format!("query = \"select id {from}\""), "member")
        .await
        .assert_problem(502, "several rows");
    let by_id = "query = 'select email from users where id = :role', returns = 'row'";
    assert_eq!(read(by_id, "2").await.text(), r#"{"email":"2@x"}"#);
    assert_eq!(read(by_id, "two").await.status, 404);
}

async fn a_wrong_table_column_or_query_is_named_at_reload(kind: Kind) {
    let (world, _database) = shop(kind, "").await;
    for (config, cause) in [
        ("caches.users.origin.table = 'userz'", "has no table `userz`"),
        (
            "caches.users.origin.columns.email = 'mail'",
            "has no column `mail`; its columns are `id`, `email`",
        ),
        (
            "caches.users.origin.columns.mail = 'email'",
            "its key parts and indexes are: `id`, `email`",
        ),
        ("caches.user-count.origin.query = 'select count(rolle) from users'", "rolle"),
        (
            "caches.user-count.origin.query = 'select :rolle'",
            "has `:rolle`, but its key parts are: `role`",
        ),
        ("caches.user-count.origin.query = 'delete from users returning id'", "user-count"),
        ("caches.user-count.follow = true", "`follow` needs a `table`"),
        ("caches.user-count.eviction = 'lru'", "needs `max_entries`"),
    ] {
        world.reconfigure(config).await;
        assert_contains(&world.error_of("larder.toml").await.unwrap(), cause);
    }
    assert_eq!(world.list("users").await.emails().len(), 3);
}

async fn an_index_that_a_reload_adds_is_filled_in(kind: Kind) {
    let (world, _database) = shop(kind, "").await;
    world.install("accounts_unindexed", "accounts").await;
    world.list("users").await;
    world.get("users?email=2@x").await.assert_problem(400, "`email` is not a key part");
    world.install("accounts", "accounts").await;
    assert!(world.get("users?email=2@x").await.is_hit());
}

async fn another_spelling_of_a_partition_deletes_nothing(kind: Kind) {
    let (world, _database) =
        shop(kind, "caches.staff.origin.columns = { role = 'id', id = 'email' }").await;
    assert_eq!(world.send("DELETE", "/v1/caches/staff/all?role=01", "").await.status, 204);
    assert_eq!(world.send("DELETE", "/v1/caches/staff/all?role=2", "").await.status, 204);
    assert_eq!(world.list("users").await.emails(), ["1@x", "3@x"]);
}

async fn a_commit_says_if_a_reload_kept_its_writes_from_the_origin(kind: Kind) {
    let (world, _database) = shop(kind, "").await;
    for (name, id) in [("early", 4), ("late", 5)] {
        world
            .with("larder-transaction", name)
            .put(&format!("users?id={id}"), r#"{"email": "new@x"}"#)
            .await;
    }
    assert_eq!(world.send("POST", "/v1/transactions/early/commit", "").await.status, 204);
    assert_eq!(world.with("cache-control", "no-cache").list("users").await.emails().len(), 4);
    world.install("kv", "accounts").await;
    world
        .send("POST", "/v1/transactions/late/commit", "")
        .await
        .assert_problem(409, "changes to it were not made");
}
